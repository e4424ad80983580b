"""Projections that several functions share."""

from operators.functions.helpers.arithmetic import common_step, in_precision
from spaces.arrays.backend import Array, Namespace, is_complex
from spaces.graph.primitives import inner


def project_modulus(xp: Namespace, v: Array, radius: Array) -> Array:
    """Limit the modulus of each entry to a positive `radius`, keeping its sign or phase."""
    if is_complex(v):
        return v * (radius / xp.maximum(xp.abs(v), radius))
    return xp.minimum(xp.maximum(v, -radius), radius)


def project_l2_ball(xp: Namespace, v: Array, radius: Array) -> Array:
    """Project all entries together on the Euclidean ball of a positive `radius`."""
    length = in_precision(xp.sqrt(inner(v, v)), v)
    return v * (radius / xp.maximum(length, radius))


def project_simplex(xp: Namespace, v: Array, total: Array, axis: int | None = None) -> Array:
    """Project on {x ≥ 0, Σx = total}, over all entries or along one axis."""
    if axis is None:
        total = common_step(xp, total)
        return xp.reshape(project_simplex(xp, xp.reshape(v, (-1,)), total, 0), v.shape)
    # Measuring from the largest entry keeps `total` from being lost beside large entries.
    v = v - xp.max(v, axis=axis, keepdims=True)
    ordered = -xp.sort(-v, axis=axis)
    counts = xp.cumulative_sum(xp.ones_like(ordered), axis=axis)
    levels = (xp.cumulative_sum(ordered, axis=axis) - total) / counts
    x = xp.maximum(v - xp.max(levels, axis=axis, keepdims=True), 0.0)
    return x * (total / xp.sum(x, axis=axis, keepdims=True))  # Removes the rounding of the sums.


def project_l1_ball(xp: Namespace, v: Array, radius: Array) -> Array:
    """Project all entries together on the 1-norm ball of a positive `radius`."""
    modulus, radius = xp.abs(v), common_step(xp, radius)
    shrunk = project_simplex(xp, modulus, radius)
    outside = v * (shrunk / xp.where(modulus > 0, modulus, xp.ones_like(modulus)))
    return xp.where(xp.sum(modulus) <= radius, v, outside)
