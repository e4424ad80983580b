"""Functions of singular values and eigenvalues. Matrices fill the last two axes."""

import math
from collections.abc import Callable
from typing import Any

import attrs

from operators.functions.catalogue.norms import Norm
from operators.functions.helpers.arguments import data_field
from spaces.arrays.backend import Array, Namespace, Shape, like, shape_of
from spaces.trust import built_in


def matrix_axes(owner: object, ndim: int) -> tuple[int, ...]:
    """Return the last two axes."""
    if ndim < 2:
        raise ValueError(
            f"{owner!r} takes a matrix, but its argument has {ndim} axes. Reshape it, or give its "
            "map a shape with `linear(op, domain=(rows, columns))`."
        )
    return ndim - 2, ndim - 1


def map_spectrum(
    xp: Namespace, v: Array, decompose: Callable[[Array], Any], change: Callable[[Array], Array]
) -> Array:
    """Return U·change(s)·Vᴴ for `decompose(v)` = U, s, Vᴴ. `change` gets s as a row."""
    finite = xp.all(xp.isfinite(v))  # LAPACK raises on NaN, but a run should end as diverged.
    left, values, right = decompose(xp.where(finite, v, 0.0))
    return xp.where(finite, (left * change(values[..., None, :])) @ right, math.nan)


def map_singular_values(xp: Namespace, v: Array, change: Callable[[Array], Array]) -> Array:
    """Return `v` with its singular values changed."""
    return map_spectrum(xp, v, lambda m: xp.linalg.svd(m, full_matrices=False), change)


def per_matrix(xp: Namespace, step: Array, v: Array) -> Array:
    """Return a step that is constant on each matrix with one entry for each."""
    return xp.broadcast_to(step, v.shape)[..., :1, :1] if shape_of(step) else step


@built_in
@attrs.frozen(eq=False, repr=False)
class NuclearNorm(Norm):
    """f(X) = the sum of the singular values of X − b; for a stack of matrices, of them all.

    Args:
        b: A number, or an array shaped like X. A matrix fills the last two axes.

    Raises:
        ValueError: `b` is not finite.

    Examples:
        >>> import splitting as sp
        >>> sp.NuclearNorm().prox([[3, 0], [0, 1]], 2.0)
        array([[1., 0.],
               [0., 0.]])
    """

    b: Array = data_field("b", 0.0)

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return matrix_axes(self, ndim)

    def norm(self, xp: Namespace, x: Array) -> float:
        return xp.sum(xp.linalg.svdvals(x))

    def dual_norm(self, xp: Namespace, y: Array) -> float:
        return xp.max(xp.linalg.svdvals(y))

    def project_dual(self, xp: Namespace, v: Array, radius: Array) -> Array:
        return map_singular_values(xp, v, lambda s: xp.minimum(s, per_matrix(xp, radius, v)))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        b, step = like(self.b, v), per_matrix(xp, step, v)
        return b + map_singular_values(xp, v - b, lambda s: xp.maximum(s - step, 0.0))

    def dual_radius(self, shape: Shape) -> float:
        return math.sqrt(math.prod(shape) / max(shape[-2:]))
