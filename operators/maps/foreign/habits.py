"""What someone else's function does with arrays, learnt from the calls that are needed anyway."""

from collections.abc import Callable

import attrs

from spaces.arrays.backend import Array, Backend, copy, extremes, is_complex, namespace

# A habit is ruled out by this many calls that would show it, and assumed if the rest do not.
_TELLING, _WATCHED = 2, 8


@attrs.define
class Habits:
    """Whether it overwrites its argument, and whether it returns the same buffer each time."""

    calls: int = 0
    _kept_input: int = 0  # Calls that would have shown the habit and did not; −1 once one has.
    _kept_output: int = 0
    _latest: tuple[Array, Array] | None = None  # A result, and a copy of it.

    def call(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Return `function(x)` as an array of our own, and leave `x` as it is."""
        is_plain = not Backend.of(x).is_host or x.flags.carray
        argument = x if is_plain and self._kept_input >= _TELLING else copy(x)
        result = function(argument)
        own = result if self._kept_output >= _TELLING else copy(result)
        self.calls += 1
        if self.calls <= _WATCHED:
            self._note(x, argument, result, own)
        return own

    def _note(self, x: Array, argument: Array, result: Array, own: Array) -> None:
        if 0 <= self._kept_input < _TELLING:
            self._kept_input = -1 if _differ(argument, x) else self._kept_input + is_generic(x)
        latest, self._latest = self._latest, None
        if latest is not None:
            earlier, kept = latest
            is_reused = _differ(earlier, kept)
            self._kept_output = -1 if is_reused else self._kept_output + _differ(own, kept)
        if 0 <= self._kept_output < _TELLING and self.calls < _WATCHED:
            self._latest = result, copy(own)


def is_generic(x: Array) -> bool:
    """Say whether `x` is unlike a masked or clipped array, which code in place may leave as it is."""
    xp = namespace(x)
    low, high = extremes(xp.real(x) + xp.imag(x) if is_complex(x) else x)
    return low < 0 < high and bool(xp.all(x != 0))


def _differ(a: Array, b: Array) -> bool:
    return bool(namespace(a).any(a != b))
