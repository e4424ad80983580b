"""One row of an operator that acts on a tuple of blocks."""

from collections.abc import Iterable, Sequence

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.data import Datum, Role
from operators.foundation.formulas import Unavailable
from operators.monotone.base import MonotoneOperator
from spaces.arrays.backend import Array
from spaces.arrays.tuples import flat, shaped_like
from spaces.product import Path, nest
from spaces.trust import built_in


@built_in
@attrs.frozen(repr=False)
class Joint:
    """An `operator` on the flat `blocks`, which lie at `paths` in its tuple."""

    operator: MonotoneOperator = attrs.field(eq=id)
    blocks: tuple[int, ...]
    paths: tuple[Path, ...]

    def packed(self, blocks: Sequence[Array]) -> Array:
        """Return the tuple that the operator takes."""
        return shaped_like(nest(dict.fromkeys(self.paths)), blocks)

    def values(self, blocks: Sequence[Array]) -> list[Array]:
        return flat(self.operator.apply(self.packed(blocks)))


@built_in
@attrs.frozen(repr=False)
class JointRow(MonotoneOperator):
    """Its traits are those of the whole, for theorems that add them up over the rows."""

    joint: Joint
    position: int

    def apply(self, *blocks: Array) -> Array:
        return self.joint.values(blocks)[self.position]

    def data(self) -> Iterable[Datum]:
        # Nothing says to which of the blocks an array belongs.
        return [datum._replace(role=Role.INTERNAL) for datum in self.joint.operator.data()]

    def missing_resolvent(self, where: str) -> Unavailable:
        return Unavailable(
            f"In {where}, {self.joint.operator!r} acts on several blocks, so it must be the only "
            "operator there, and needs a resolvent. Move a single-valued one to `forward`."
        )

    @property
    def is_joint(self) -> bool:
        return True

    @property
    def monotone(self) -> Origin | None:
        return self.joint.operator.monotone

    @property
    def strong_monotonicity(self) -> float:
        return self.joint.operator.strong_monotonicity

    @property
    def lipschitz_bound(self) -> Bound | None:
        return self.joint.operator.lipschitz_bound

    @property
    def cocoercivity_bound(self) -> Bound | None:
        return self.joint.operator.cocoercivity_bound

    def __repr__(self) -> str:
        return f"{self.joint.operator!r}[{self.position}]"
