"""Where a run starts: at the user's arrays, or at all that fits of an earlier run's blocks."""

from collections.abc import Mapping
from typing import Any

import attrs

from operators.inclusion.mirror import mirror_updates
from spaces.arrays.backend import Array
from spaces.arrays.inputs import as_array
from spaces.product import nest, unnest
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sealed import SealedData
from splitting.iteration.state import State
from splitting.solving.result import Result


@attrs.frozen(eq=False)
class StartingPoint:
    """`x` and `y`, and by their numbers the blocks that are neither. Any may be missing."""

    x: Any
    y: Any
    others: Mapping[int, Array] = attrs.field(factory=dict)

    @staticmethod
    def of(T: FixedPointOperator, x0: Any, y0: Any) -> "StartingPoint":
        """Return what the arguments `x0` and `y0` of `solve` mean."""
        if callable(x0):
            raise TypeError(
                "`x0` must be an array. Pass the terms as one objective, `solve(f + g @ L)`, or as "
                "`Problem(f, g, L)`."
            )
        if not isinstance(x0, Result):
            return StartingPoint(x0, y0)
        others = x0._others if x0.method.roles == T.roles else {}
        start = StartingPoint.after(T, x0.x, x0.y, others)
        return start if y0 is None else attrs.evolve(start, y=y0)

    @staticmethod
    def after(
        T: FixedPointOperator, x: Any, y: Any, others: Mapping[int, Array]
    ) -> "StartingPoint":
        """Return an earlier run's blocks, without those that T splits in another way."""
        start = StartingPoint(inside_domains(T, x, None)[0], None)
        try:  # If x is at fault, the start of the run says so.
            start = _fitting(T, attrs.evolve(start, y=inside_domains(T, None, y)[1]))
            if others:
                start = _fitting(T, attrs.evolve(start, others=_inside_domains(T, others)))
        except (TypeError, ValueError):
            pass
        return start

    def state(self, T: FixedPointOperator, engine: str, data: SealedData) -> State:
        """Return the state of a new run from here."""
        return State(T, self.x, self.y, engine, self.others, data)


def _fitting(T: FixedPointOperator, start: StartingPoint) -> StartingPoint:
    T.spaces(T.roles.start(start.x, start.y, start.others))
    return start


def _inside_domains(T: FixedPointOperator, blocks: Mapping[int, Array]) -> dict[int, Array]:
    """Return the blocks with entries that have underflowed to a boundary moved just off it."""
    moved = dict(blocks)
    for update in mirror_updates(T.sweep.plan) if T.sweep is not None else ():
        if (k := update.block) in moved:
            J = update.prox.generator
            moved[k] = J.inside(J.checked(as_array(moved[k], "x0"), "`x0`", closed=True))
    return moved


def inside_domains(T: FixedPointOperator, x: Any, y: Any) -> tuple[Any, Any]:
    """Return an earlier run's `x` and `y` with entries on a boundary moved just off it."""
    updates = mirror_updates(T.sweep.plan) if T.sweep is not None else []
    generators = {update.block: update.prox.generator for update in updates}

    def moved(value: Any, blocks: dict[Any, int], name: str) -> Any:
        if value is None or generators.keys().isdisjoint(blocks.values()):
            return value
        parts = unnest(value, blocks, name)
        for path, part in parts.items():
            if part is not None and (J := generators.get(blocks[path])) is not None:
                parts[path] = J.inside(J.checked(as_array(part, name), f"`{name}`", closed=True))
        return nest(parts)

    return moved(x, T.roles.primal, "x0"), moved(y, T.roles.dual, "y0")
