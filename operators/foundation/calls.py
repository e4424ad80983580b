"""What a public call of a prox or resolvent checks on the way in, and makes of its result."""

from typing import Any

import numpy as np

from spaces.arrays.backend import (
    Array,
    Shape,
    dtype_of,
    extremes,
    like,
    namespace,
    shape_of,
)
from spaces.arrays.inputs import as_positive, broadcasts_to
from spaces.graph.nodes import Node, Untraceable
from spaces.handover import as_new


def checked_step(step: object, v: Array, owner: object) -> Array:
    """Return a positive step for `v`, in its precision, that `owner` can take per entry."""
    step = as_positive(step, "step")
    check_step(step, tuple(v.shape), owner, "`step`")
    return like(step, v)


def check_step(step: Array, shape: Shape, owner: Any, name: str) -> None:
    """Refuse steps that vary where the prox or resolvent of `owner` couples the entries."""
    if not broadcasts_to(shape_of(step), shape):
        raise ValueError(
            f"{name} has shape {shape_of(step)}, which does not fit the shape {shape}. Pass a "
            "number, or one step per entry."
        )
    if isinstance(step, Node) and step.shape and owner.coupled_axes(len(shape)):
        raise Untraceable("its steps must be checked entry by entry")
    missing = len(shape) - len(shape_of(step))
    for axis in owner.coupled_axes(len(shape)):
        if axis < missing or step.shape[axis - missing] == 1:
            continue
        xp = namespace(step)
        low, high = (f(step, axis=axis - missing) for f in (xp.min, xp.max))
        if extremes(high / low)[1] > 1 + 4 * np.finfo(dtype_of(step)).eps:
            raise ValueError(
                f"{name} varies along axis {axis}, but {owner!r} treats the entries on that axis "
                "as a whole and needs one step for them. Pass a number, or "
                f"`step.min(axis={axis - missing}, keepdims=True)`."
            )


def finish(result: Array, argument: Array) -> Array:
    """Return `result` as a new array with the shape and precision of `argument`."""
    return as_new(result, argument, tuple(argument.shape))
