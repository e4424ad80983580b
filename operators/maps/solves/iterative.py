"""Conjugate gradients, for systems that no transform or factorisation solves."""

import math
import warnings
from collections.abc import Callable

import attrs
import numpy as np

from operators.maps.base import Combination, adjoint_chain
from operators.maps.base.linear_map import placed
from spaces import ArraySpace
from spaces.arrays.backend import Array, Backend, dtype_of

_MOST_ITERATIONS = 5000


class InexactSolveWarning(RuntimeWarning):
    """An inner iteration stopped short of working precision."""


@attrs.define
class ConjugateGradients:
    """Solves Mx = rhs to working precision.

    It goes through M*M if M is not self-adjoint, or once M has shown itself to be indefinite,
    or singular with a right-hand side outside its range.
    """

    M: Combination
    _squared: bool = attrs.field(init=False)
    _space: ArraySpace | None = attrs.field(default=None, init=False)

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
