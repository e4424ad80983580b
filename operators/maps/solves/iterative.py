"""Krylov methods, for systems that no transform or factorisation solves."""

import collections
import math
import warnings
from collections.abc import Callable

import attrs
import numpy as np

from operators.maps.base import Combination, adjoint_chain
from operators.maps.base.linear_map import placed
from spaces import ArraySpace, Space
from spaces.arrays.backend import Array, Backend, dtype_of
from spaces.arrays.tuples import flat

_MOST_ITERATIONS, _MOST_DIRECTIONS = 5000, 30


class InexactSolveWarning(RuntimeWarning):
    """An inner iteration stopped short of working precision."""


@attrs.define
class ConjugateGradients:
    """Solves Mx = rhs to working precision.

    It goes through M*M if M is not self-adjoint, or once M has shown itself to be indefinite,
    or singular with a right-hand side outside its range.
    """

    M: Combination
    _space: ArraySpace | None = None  # By default that of the maps.
    _squared: bool = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        terms = self.M.terms
        self._squared = any(terms.get(adjoint_chain(chain)) != c for chain, c in terms.items())

    def solve(self, rhs: Array, start: Array) -> Array:
        """Return the solution, beginning at `start`."""
        M = self.M
        if self._space is None:
            domains = (atom.domain for chain in M.terms for atom in reversed(chain) if atom.domain)
            self._space = placed(
                next(domains, ArraySpace(rhs.shape)), Backend.of(rhs), dtype_of(rhs)
            )
        attempts = []
        if not self._squared:
            x, solved = _iterate(M.forward, rhs, start, self._space)
            if solved:
                return x
            attempts.append(x)
        x, solved = _iterate(M.apply_gram, M.backward(rhs), start, self._space)
        if solved:
            self._squared = True
            return x
        warnings.warn(
            f"Conjugate gradients did not solve the system with {M!r}: it is very "
            "ill-conditioned. Use a method without linear solves, such as chambolle_pock.",
            InexactSolveWarning,
            stacklevel=2,
        )
        space = self._space
        return min([*attempts, x], key=lambda x: space.norm(M.forward(x) - rhs))


def _iterate(
    apply: Callable[[Array], Array], rhs: Array, start: Array, space: ArraySpace
) -> tuple[Array, bool]:
    """Return the iterate with the least residual, and whether that is small enough."""
    eps, size = 4 * float(np.finfo(dtype_of(rhs)).eps), space.inner(rhs, rhs)
    best = x = start if size > 0 else 0.0 * start
    residual = direction = rhs - apply(x)
    least = square = space.inner(residual, residual)
    if not math.isfinite(square):
        return x + math.nan, True  # The run has diverged, and will say so itself.
    for _ in range(_MOST_ITERATIONS):
        # In a singular system the residual falls to its part in the kernel, and then grows.
        growth = 1e4 if least <= eps * size else 1 / eps
        if not eps**2 * size < square <= growth * least:
            break
        image = apply(direction)
        curvature = space.inner(direction, image)
        if not curvature > 0:
            break
        x, residual = x + (square / curvature) * direction, residual - (square / curvature) * image
        previous, square = square, space.inner(residual, residual)
        direction = residual + (square / previous) * direction
        if square < least:
            best, least = x, square
    return best, least <= eps * size


def minimal_residual(apply: Callable[[Array], Array], rhs: Array, space: Space) -> Array:
    """Solve with a map that has no adjoint at hand, by generalised conjugate residuals.

    It converges if the map's symmetric part is definite.
    """
    x, residual, size = 0.0 * rhs, rhs, space.norm(rhs)
    eps = 4 * float(np.finfo(dtype_of(flat(rhs)[0])).eps)
    kept: collections.deque[tuple[Array, Array]] = collections.deque(maxlen=_MOST_DIRECTIONS)
    for _ in range(_MOST_ITERATIONS):
        if not space.norm(residual) > eps * size:
            return x
        direction, image = residual, apply(residual)
        for earlier, earlier_image in kept:
            share = space.inner(image, earlier_image)
            direction, image = direction - share * earlier, image - share * earlier_image
        if not (length := space.norm(image)) > 0:
            break
        kept.append((direction / length, image / length))
        step = space.inner(residual, image) / length**2
        x, residual = x + step * direction, residual - step * image
    if space.norm(residual) > math.sqrt(eps) * size:
        warnings.warn(
            "A system with your metric was not solved: it is singular, indefinite or very "
            "ill-conditioned. Give its class a `solve`.",
            InexactSolveWarning,
            stacklevel=2,
        )
    return x
