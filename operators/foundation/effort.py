"""How hard the library works at a bound on the norm of someone else's operator.

Such an operator may take seconds to apply, so a run starts from a bound that is true but loose.
A bound depends only on the map and the effort, never on what was asked before, so runs repeat.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import attrs

T = TypeVar("T")

# Steps of Lanczos's method. Each applies a map and its adjoint once.
FIRST_EFFORT, FULL_EFFORT = 12, math.inf


@attrs.define
class _Work:
    steps: float
    is_repeated: bool  # It is part of an attempt that `sharpened` may repeat.
    is_loose: bool = False  # More steps could sharpen a bound that it has used.


_work = contextvars.ContextVar[_Work | None]("work", default=None)


def effort() -> float:
    """Return the number of steps that an estimate may take here."""
    work = _work.get()
    return FIRST_EFFORT if work is None else work.steps


def note_loose() -> None:
    """Record that the computation in progress would gain from more effort."""
    if (work := _work.get()) is not None:
        work.is_loose = True


def is_provisional() -> bool:
    """Say whether the computation in progress will be repeated with sharper bounds if it fails."""
    work = _work.get()
    return work is not None and work.is_repeated and work.is_loose


@contextlib.contextmanager
def with_effort(steps: float = FULL_EFFORT) -> Iterator[_Work]:
    """Allow each estimate inside at least so many steps."""
    outer = _work.get()
    work = _Work(max(steps, effort()), outer is not None and outer.is_repeated)
    token = _work.set(work)
    try:
        yield work
    finally:
        _work.reset(token)
        if outer is not None and work.is_loose and work.steps == outer.steps:
            outer.is_loose = True


def kept(memo: dict[Hashable, Any], name: Hashable, compute: Callable[[], T]) -> T:
    """Remember a result that may rest on estimates: for this effort, or for all if it does not."""
    results = memo.setdefault(name, {})
    steps = effort()
    if not any(steps == at or (steps > at and not loose) for at, (_, loose) in results.items()):
        with with_effort(steps) as work:
            value = compute()
        results[steps] = value, work.is_loose
    value, is_loose = results[max(at for at in results if at <= steps)]
    if is_loose:
        note_loose()
    return value


def sharpened(attempt: Callable[[], T], is_final: Callable[[T], bool]) -> T:
    """Repeat `attempt` with ever sharper bounds, until its result is final or cannot improve.

    Inside another such attempt it is made once, since only the outer one knows what it needs.
    """
    if (outer := _work.get()) is not None and outer.is_repeated:
        return attempt()
    steps = effort()
    while True:
        with with_effort(steps) as work:
            work.is_repeated = True
            result = attempt()
        if not work.is_loose:
            return result
        if is_final(result):
            note_loose()
            return result
        steps = 2 * steps if steps < 4 * FIRST_EFFORT else FULL_EFFORT


def sharpened_alone(attempt: Callable[[], T], is_final: Callable[[T], bool]) -> T:
    """Do the same from the first effort, whoever asks, for a result that a run will rely on too."""
    token = _work.set(None)
    try:
        return sharpened(attempt, is_final)
    finally:
        _work.reset(token)
