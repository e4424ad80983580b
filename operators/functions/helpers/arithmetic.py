"""Small computations that the formulas share."""

import math

import numpy as np

from spaces.arrays.backend import (
    Array,
    Backend,
    Namespace,
    dtype_of,
    extremes,
    floating,
    is_complex,
    like,
    namespace,
    shape_of,
)
from spaces.graph.nodes import Node
from spaces.graph.primitives import inner


def pairing(data: Array, x: Array) -> float:
    """Return Re⟨data, x⟩, where `data` may be a number or broadcast."""
    xp = namespace(x)
    if not shape_of(data):
        return (complex(data).conjugate() * complex(xp.sum(x))).real
    return float(inner(xp.broadcast_to(like(data, x), x.shape), x))


def entry_pairing(xp: Namespace, data: Array, x: Array) -> Array:
    """Return the terms of `pairing`, entry by entry."""
    product = like(data, x) * (xp.conj(x) if is_complex(x) else x)
    return xp.real(product) if is_complex(product) else product


def in_precision(total: Array, x: Array) -> Array:
    """Return a long sum as a 0-d array that leaves the precision of `x` alone."""
    return total if isinstance(x, Node) else Backend.of(x).put(total, floating(dtype_of(x), False))


def length(x: Array) -> float:
    """Return ‖x‖₂."""
    return math.sqrt(float(inner(x, x)))


def nonzero(xp: Namespace, x: Array) -> Array:
    """Return a nonnegative array with 1 in place of 0, to divide by or take the logarithm of."""
    return xp.where(x > 0, x, 1.0)


def common_step(xp: Namespace, step: Array) -> Array:
    """Return a step that is known to be the same for all entries as one number."""
    return xp.max(step) if shape_of(step) else step


def slack(x: Array) -> float:
    """Return the relative rounding error that a test for membership of a set forgives."""
    return 100 * float(np.finfo(dtype_of(x)).eps)


def indicator(excess: Array, scale: Array, x: Array) -> float:
    """Return 0 if `excess` ≤ 0 within the rounding of `x` at this `scale`, else inf.

    The slack lets an indicator accept its own projection.
    """
    return 0.0 if extremes(excess - slack(x) * scale)[1] <= 0 else math.inf


def entry_indicator(xp: Namespace, excess: Array, scale: Array) -> Array:
    """Return `indicator` entry by entry."""
    return xp.where(excess <= slack(excess) * scale, xp.zeros_like(excess), math.inf)
