"""Symmetric positive definite matrices with the affine-invariant metric.

With x = CCᵀ and C⁻¹aC⁻ᵀ = QΛQᵀ, each formula is Uφ(Λ)Uᵀ for U = CQ. Factors and spectra are
nodes of their own, so a step finds each once, and keeps those that the next step needs.
"""

import math
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from operators.manifolds import matrices
from operators.manifolds.base import Manifold, broadcast
from operators.manifolds.matrices import as_planes, congruent, from_planes, product, transposed
from spaces.arrays.backend import Array, Namespace, Shape, namespace, shape_of
from spaces.arrays.inputs import as_count
from spaces.graph.routine import Routine
from spaces.trust import built_in


def _as_size(n: object) -> int:
    return as_count(n, "n", at_least=1)


@built_in
@attrs.frozen(repr=False)
class SPD(Manifold):
    """Symmetric positive definite n×n matrices, with ⟨u, v⟩ = tr(x⁻¹ux⁻¹v) at x.

    Distances do not change under x ↦ GxGᵀ, so they do not depend on the units of the data.

    Args:
        n: The number of rows.

    Raises:
        ValueError: `n` is not a whole number of at least 1.

    Examples:
        >>> import numpy as np
        >>> import splitting as sp
        >>> sp.SPD(2).geodesic(np.eye(2), np.diag([4.0, 9.0]), 0.5).round(12)
        array([[2., 0.],
               [0., 3.]])
    """

    n: int = attrs.field(converter=_as_size)

    @property
    def point_shape(self) -> Shape:
        return self.n, self.n

    @property
    def hadamard(self) -> bool:
        return True

    @property
    def curvature(self) -> float:
        return 0.5 if self.n > 1 else 0.0

    def exp_formula(self, xp: Namespace, x: Array, v: Array) -> Array:
        return _called(_exp, x.shape, _spectrum(x, v))

    def log_formula(self, xp: Namespace, x: Array, p: Array) -> Array:
        return _called(_log, x.shape, _spectrum(x, p))

    def transport_formula(self, xp: Namespace, x: Array, p: Array, v: Array) -> Array:
        return _called(_transport, x.shape, _spectrum(x, p), v)

    def inner_formula(self, xp: Namespace, x: Array, u: Array, v: Array) -> Array:
        return _called(_inner, x.shape[:-2], _factors(x), u, v)

    def between(self, x: Array, p: Array, t: Array) -> Array:
        if type(self) is not SPD:  # A subclass may have other geodesics.
            return super().between(x, p, t)
        x, p = broadcast(x, p)
        return _called(_power, x.shape, _spectrum(x, p), t)

    def flaws(self, x: np.ndarray, slack: float) -> Mapping[str, np.ndarray]:
        # With a unit diagonal, the tests do not depend on the scale of any coordinate.
        diagonal = np.diagonal(x, axis1=-2, axis2=-1).astype(np.float64)
        root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        with np.errstate(over="ignore"):
            unit = np.clip(x / root[..., None] / root[..., None, :], -1e100, 1e100)
        least = matrices.eigh(as_planes(unit))[0].min(axis=0).reshape(x.shape[:-2])
        return {
            "is not symmetric; average it with its transpose": (
                abs(unit - unit.mT).max(axis=(-2, -1)) > slack
            ),
            "is not positive definite; raise its least eigenvalues": (
                least <= 4 * self.n * np.finfo(x.dtype).eps
            ),
        }


def _called(function: Callable[..., Array], shape: Shape, *args: Array) -> Array:
    """Call a function now, or in each step if an argument is symbolic."""

    def run(*arrays: Array) -> Array:
        result = function(*arrays)
        return namespace(result).reshape(result, shape)

    routine = Routine(run, (function, shape), "the matrix algebra of SPD", "it finds eigenvalues")
    return routine(*args, shape=shape)


def _factors(x: Array) -> Array:
    """Return the stacks C and C⁻¹, one above the other."""
    n = x.shape[-1]
    return _called(_factorise, (2, n, n, math.prod(x.shape[:-2])), x)


def _spectrum(x: Array, a: Array) -> Array:
    """Return the rows of the stacks U and U⁻¹, and then Λ as one more."""
    n = x.shape[-1]
    return _called(_diagonalise, (2 * n + 1, n, math.prod(x.shape[:-2])), _factors(x), a)


def _factorise(x: Array) -> Array:
    return namespace(x).stack(matrices.cholesky(as_planes(x)))


def _diagonalise(factors: Array, a: Array) -> Array:
    C, inverse = factors[0, ...], factors[1, ...]
    xp, a = namespace(a), as_planes(a)
    _, Q = matrices.eigh(congruent(inverse, a))
    rows = product(transposed(Q), inverse)
    # Whitening multiplies two condition numbers, and could leave a small eigenvalue negative.
    values = xp.sum(product(rows, a) * rows, axis=1)
    return xp.concat([product(C, Q), rows, values[None, ...]])


def _composed(spectrum: Array, values: Array) -> Array:
    U = spectrum[: spectrum.shape[1], ...]
    return from_planes(product(U * values, transposed(U)))


def _exp(spectrum: Array) -> Array:
    return _composed(spectrum, namespace(spectrum).exp(spectrum[-1, ...]))


def _log(spectrum: Array) -> Array:
    return _composed(spectrum, namespace(spectrum).log(spectrum[-1, ...]))


def _power(spectrum: Array, t: Array) -> Array:
    xp = namespace(spectrum)
    t = xp.reshape(t, (-1,)) if shape_of(t) else t
    return _composed(spectrum, xp.exp(t * xp.log(spectrum[-1, ...])))


def _transport(spectrum: Array, v: Array) -> Array:
    n, root = spectrum.shape[1], namespace(spectrum).sqrt(spectrum[-1, ...])
    G = product(spectrum[:n, ...] * root, spectrum[n : 2 * n, ...])
    return from_planes(congruent(G, as_planes(v)))


def _inner(factors: Array, u: Array, v: Array) -> Array:
    first = congruent(factors[1, ...], as_planes(u))
    second = first if v is u else congruent(factors[1, ...], as_planes(v))
    return namespace(u).sum(first * second, axis=(0, 1))
