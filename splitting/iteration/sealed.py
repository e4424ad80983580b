"""Keeps a run, and what is read from it later, to one version of the user's data."""

from typing import Any

import attrs

from operators import Box, Function
from operators.foundation.changes import (
    objects_in,
    own_seals,
    rebuilt,
    require_absent,
    seal_unsealed,
    seals_in,
    stale_functions,
)
from operators.foundation.data import attribute_data
from operators.metrics.mirror_prox import MirrorProx
from spaces.arrays.seal import ArraySeal, Seal, seal_of
from spaces.trust import is_built_in
from splitting.iteration.interface import Method


@attrs.frozen(eq=False)
class SealedData:
    """The data of a problem as they were when a run began."""

    seals: tuple[Seal, ...] = ()

    def changed(self, *, thorough: bool, probe: bool = True) -> str | None:
        """Return the name of something that has changed since.

        Unless `thorough`, only a sample is read. `probe` also applies other libraries' operators.
        """
        for held in self.seals:
            in_full = thorough and (probe or isinstance(held, ArraySeal))
            if held.compared()[0] if in_full else held.looks_broken():
                return held.name
        return None

    def require_unchanged(self, *, thorough: bool, probe: bool = True) -> None:
        """Refuse to report on a run whose data have changed under it."""
        if (name := self.changed(thorough=thorough, probe=probe)) is not None:
            raise ValueError(
                f"The data changed during the run: {name}. The iterates belong to neither problem. "
                "Stop the run, change the data, and solve again with `x0=result`."
            )

    def with_responses(self, T: Method) -> "SealedData":
        """Return these seals, and those of the foreign maps that setting up `T` has first used."""
        responses = (held for held in seals_in(T) if not isinstance(held, ArraySeal))
        return SealedData(tuple(dict.fromkeys((*self.seals, *responses))))

    def with_attributes(self, T: Method) -> "SealedData":
        """Return these seals, and new ones on the arrays that a user's own functions hold."""
        owners = [item for item in objects_in(T) if isinstance(item, Function)]
        theirs = [f for f in owners if not is_built_in(f)]
        data = [datum for f in theirs for datum in attribute_data(f) if datum.shape]
        return SealedData((*self.seals, *(seal_of(d.name, d.value, d.value) for d in data)))


def as_it_stands(what: object) -> tuple[Any, SealedData]:
    """Return a problem or method that agrees with the user's arrays as they are now, or refuse.

    It reads all data once. A method comes back as the same object.
    """
    objects = objects_in(what)
    broken, seals = [], []
    for owner in objects:
        sealed_before = bool(own_seals(owner))
        seal_unsealed(owner)
        for held in own_seals(owner):
            has_changed, now = held.compared() if sealed_before else (False, held)
            seals.append(now if has_changed else held)
            if has_changed:
                broken.append((owner, held))
    stale = stale_functions(broken)
    if any(isinstance(item, MirrorProx) for item in objects):  # It was chosen to suit the bounds.
        stale |= {id(owner): held for owner, held in broken if isinstance(owner, Box)}
    what = rebuilt(what, stale)
    require_absent(stale, what)
    if broken:
        for item in objects:
            if isinstance(item, Method):
                item.certificates_so_far.clear()  # A theorem's constants may depend on the data.
    return what, SealedData(tuple(seals))
