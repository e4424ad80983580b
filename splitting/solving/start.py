"""Where a run starts: at the user's arrays, or at all that fits of an earlier run's blocks."""

import inspect
from collections.abc import Mapping
from typing import Any

import attrs

from operators.functions.base import Function
from operators.inclusion.mirror import mirror_updates
from operators.maps.base import LinearMap
from operators.metrics.generator import Generator
from operators.monotone.base import MonotoneOperator
from spaces.arrays.backend import Array
from spaces.arrays.inputs import BlocksLike, as_array
from spaces.arrays.tuples import VectorTuple, flat
from spaces.product import Path, nest, unnest
from splitting.iteration.interface import Method
from splitting.iteration.sealed import SealedData
from splitting.iteration.state import State
from splitting.iteration.sweep import sweep_of
from splitting.solving.result import Result


@attrs.frozen(eq=False)
class StartingPoint:
    """`x` and `y`, and by their numbers the blocks that are neither. Any may be missing."""

    x: Any
    y: Any
    others: Mapping[int, Array] = attrs.field(factory=dict)

    @staticmethod
    def of(T: Method, x0: BlocksLike | Result | None, y0: BlocksLike | None) -> "StartingPoint":
        """Return what the arguments `x0` and `y0` of `solve` mean."""
        if isinstance(x0, (Function, LinearMap, MonotoneOperator)) or inspect.isroutine(x0):
            raise TypeError(
                "`x0` must be an array. Pass the terms as one objective, `solve(f + g @ L)`, or as "
                "`Problem(f, g, L)`."
            )
        roles = T.roles
        is_whole = isinstance(x0, VectorTuple) and len(flat(x0)) == roles.count > len(roles.primal)
        if is_whole and y0 is None:  # It is a `Result.z`.
            return StartingPoint(*roles.split(x0, "x0"))
        if not isinstance(x0, Result):
            return StartingPoint(x0, y0)
        start = StartingPoint.after(T, x0.x, x0.y, x0._others_for(T.roles))
        return start if y0 is None else attrs.evolve(start, y=y0)

    @staticmethod
    def after(T: Method, x: object, y: object, others: Mapping[int, Array]) -> "StartingPoint":
        """Return an earlier run's blocks, without those that T splits in another way."""
        start = StartingPoint(_side_inside(T, x, T.roles.primal, "x0"), None)
        try:  # If x is at fault, the start of the run says so.
            start = _fitting(T, attrs.evolve(start, y=_side_inside(T, y, T.roles.dual, "y0")))
            if others:
                start = _fitting(T, attrs.evolve(start, others=_inside(T, others, "x0")))
        except (TypeError, ValueError):
            pass
        return start

    def state(self, T: Method, engine: str, data: SealedData) -> State:
        """Return the state of a new run from here."""
        return State(T, self.x, self.y, engine, self.others, data)


def _fitting(T: Method, start: StartingPoint) -> StartingPoint:
    roles = T.roles.fitted(start.x, start.y)
    T.spaces(roles.start(start.x, start.y, start.others, T.special_spaces))
    return start


def _generators(T: Method) -> dict[int, Generator]:
    updates = mirror_updates(sweep.plan) if (sweep := sweep_of(T)) else []
    return {update.block: update.prox.generator for update in updates}


def _inside(T: Method, blocks: Mapping[int, Array], name: str) -> dict[int, Array]:
    """Return the blocks with entries that have underflowed to a boundary moved just off it."""
    moved = dict(blocks)
    for k, J in _generators(T).items():
        if moved.get(k) is not None:
            moved[k] = J.inside(J.checked(as_array(moved[k], name), f"`{name}`", closed=True))
    return moved


def _side_inside(T: Method, value: Array, side: Mapping[Path, int], name: str) -> Array:
    """Return `_inside` for an x or a y."""
    if value is None or _generators(T).keys().isdisjoint(side.values()):
        return value
    parts = unnest(value, side, name)
    moved = _inside(T, {side[path]: part for path, part in parts.items()}, name)
    return nest({path: moved[k] for path, k in side.items()})
