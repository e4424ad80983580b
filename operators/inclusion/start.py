"""What nonlinear fields say at the starting point: their shapes, and whether it suits them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from operators.couplings.terms import Partial
from operators.foundation.data import Datum, Role
from operators.inclusion.mirror import mirror_updates
from operators.inclusion.placing import label
from operators.inclusion.plan import Plan
from operators.inclusion.table import Inclusion, Row, Source
from spaces import ArraySpace
from spaces.arrays.backend import Array


def partials_in(rows: Iterable[Row]) -> dict[Source, Partial]:
    """Return each partial gradient of a coupling in some rows, by where it is evaluated."""
    return {s: s.field for row in rows for _, s in row if isinstance(s.field, Partial)}


class Beginning:
    """Calls a user's couplings at the start, so that bad input fails before the first step."""

    def __init__(self, inclusion: Inclusion, plan: Plan, start: Sequence[Datum | None]) -> None:
        self.inclusion, self.start = inclusion, start
        self.partials, self.mirrors = partials_in(inclusion.operator), mirror_updates(plan)

    def results(
        self, spaces: Sequence[ArraySpace | None], certain: Sequence[bool]
    ) -> Iterator[tuple[int, Datum]]:
        """Yield what each nonlinear map puts into a row, where its argument's space is known.

        A general coupling is tried too, for a block whose shape is not yet `certain`.
        """
        for k, row in enumerate(self.inclusion.operator):
            for chain, source in row:
                if (field := self.partials.get(source)) is None:
                    continue
                used = [(j, spaces[j]) for j, _ in source.at[: len(field.term.x)]]
                blocks = [self._block(j, space) for j, space in used if space is not None]
                if len(blocks) < len(used):
                    continue
                with np.errstate(all="ignore"):
                    value = field.probe(blocks, guess=not certain[k])
                    if value is not None:
                        for atom in reversed(chain):
                            value = atom.apply(value)
                if value is not None:
                    yield k, Datum("the result of the nonlinear map", value, Role.COMPANION)

    def check(self, spaces: Sequence[ArraySpace]) -> None:
        """Refuse a start outside a generator's domain, and couplings that misbehave there."""
        nonlinear = {k for source in self.partials for k, _ in source.at}
        for k in nonlinear | {update.block for update in self.mirrors}:
            if not (spaces[k].is_euclidean and spaces[k].is_entrywise):
                raise ValueError(
                    f"Block {label(self.inclusion.paths[k])} lies in {spaces[k]!r}, but "
                    "generators and couplings give Euclidean gradients. Use a plain space, and "
                    "put the weights into per-entry steps."
                )
        self.require_real(spaces)
        for update in self.mirrors:
            J, datum = update.prox.generator, self.start[update.block]
            if datum is not None:
                J.checked(self._block(update.block, spaces[update.block]), datum.name)
        with np.errstate(all="ignore"):
            for source, field in self.partials.items():
                field.check_start(*(self._block(k, spaces[k]) for k, _ in source.at))

    def require_real(self, spaces: Sequence[ArraySpace]) -> None:
        """Refuse a complex block under a generator."""
        for update in self.mirrors:
            if spaces[update.block].is_complex:
                raise TypeError(
                    f"Block {label(self.inclusion.paths[update.block])} is complex, but "
                    f"{update.prox.generator!r} is defined for real arrays. Pass a real start, and "
                    "keep it real with `linear(op, domain=ArraySpace(shape))`."
                )

    def _block(self, k: int, space: ArraySpace) -> Array:
        """Return the start of a block or, without one, a point that is rarely singular."""
        datum = self.start[k]
        if datum is None or datum.shape not in ((), space.shape):
            return space.zeros() + 0.5
        return space.zeros() + space.backend.put(datum.value, space.dtype)
