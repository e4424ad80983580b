"""The Bregman step of one block."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol

import attrs

from operators.foundation.formulas import Unavailable
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.table import NEW, OLD, Row, Source, same_terms
from operators.inclusion.updates import ResolventUpdate, Selection, Solved, Update, Values
from operators.maps.scalings import scaling_entries, scaling_range
from operators.metrics.generator import Generator
from operators.metrics.mirror_prox import MirrorProx
from operators.monotone.base import MonotoneOperator
from spaces.arrays.backend import Array
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False)
class MirrorUpdate(ResolventUpdate):
    """A resolvent in the mirror coordinates ∇J(z), which `diagonal` scales."""

    prox: MirrorProx

    @staticmethod
    def of(
        name: str, block: int, row: Row, operator: MonotoneOperator | None, J: Generator
    ) -> "MirrorUpdate":
        """Return the update for a row that has its own new value only in ∇J."""
        if operator is not None and function_of(operator) is None:
            raise Unavailable(
                f"In {name} of A, {operator!r} has no Bregman resolvent under {J!r}. Use a "
                "function's subdifferential there, or leave this block Euclidean."
            )
        new, old = (Source(((block, time),), J) for time in (NEW, OLD))
        diagonal, before = ({ch: c for (ch, s), c in row.items() if s == t} for t in (new, old))
        if not scaling_range(diagonal)[0] > 0:
            raise ValueError(f"{J!r} in {name} needs a positive weight, which is 1/step.")
        keeps_old = same_terms(before, diagonal, -1.0)
        factor = -1 / diagonal[()] if diagonal.keys() == {()} else -1.0
        apart = (new, old) if keeps_old else (new,)
        terms = {key: factor * c for key, c in row.items() if key[1] not in apart}
        prox = MirrorProx.of(J, function_of(operator))
        return MirrorUpdate(block, operator, diagonal, terms, keeps_old, prox)

    def source(self, time: int) -> Source:
        """Return the name of the block's mirror coordinates at one time."""
        return Source(((self.block, time),), self.prox.generator)

    def previous(self, values: Values) -> Array:
        return values.of(self.source(OLD))

    def solve(self, rhs: Array, old: Array) -> Solved:
        new, mirror = self.prox(rhs, self.step(old))

        def selection() -> Selection:
            scale = scaling_entries(self.diagonal, old)
            return Selection((rhs - mirror) * scale, rhs * scale)

        return Solved(new, selection, mirror)

    def run(self, values: Values) -> Mapping[int, Solved]:
        found = ResolventUpdate.run(self, values)
        values.fields[self.source(NEW)] = found[self.block].mirror
        return found

    @property
    def structure(self) -> Hashable:
        return ResolventUpdate.structure.fget(self), self.prox.generator  # type: ignore[attr-defined]


class HasUpdates(Protocol):
    """A plan."""

    @property
    def updates(self) -> Sequence[Update]: ...


def mirror_updates(plan: "HasUpdates") -> list[MirrorUpdate]:
    """Return the Bregman steps of a plan."""
    return [update for update in plan.updates if isinstance(update, MirrorUpdate)]
