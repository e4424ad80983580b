"""Upper bounds on the largest eigenvalue of a positive semidefinite map, after any number of steps.

A bound fails with a chance of at most 10⁻⁶ over the random start, whatever the spectrum. It is the
largest Ritz value plus a margin after the steps that Kuczyński and Woźniakowski ask for in
"Estimating the largest eigenvalue by the power and Lanczos algorithms with a random start".

Before that it rests on the polynomials pⱼ that the steps make orthonormal. The start has a squared
component of at most 1/Σpⱼ(λ)² along an eigenvalue λ, and that sum grows beyond the Ritz values. A
random start is hardly ever so near to orthogonal to the top eigenvector.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from spaces import ArraySpace, Space
from spaces.arrays.backend import like
from spaces.product import leaves, nest

# Ritz values err low, so they are raised by this fraction (1% of a norm).
MARGIN = 0.02
_FAILURE_CHANCE = 1e-6
_BISECTIONS = 30


@attrs.frozen(eq=False)
class Lanczos:
    """The steps so far. It holds no map, and never changes, so that it can be kept and shared."""

    space: Space
    least_weight: float  # The start's squared component along the top eigenvector is above it.
    diagonal: tuple[float, ...] = ()
    beside: tuple[float, ...] = ()
    vectors: tuple[Any, Any] | None = None  # The last two. Without them, further steps begin anew.

    @staticmethod
    def on(space: Space, *, complex_linear: bool = False) -> "Lanczos":
        """Begin. A complex-linear map on complex vectors has two real eigenvectors for each one."""
        size = 2 * space.size
        weight = _FAILURE_CHANCE / size if complex_linear else _FAILURE_CHANCE**2 / size
        return Lanczos(space, weight)

    def advanced(
        self, apply: Callable[[Any], Any], steps: float = math.inf, limit: float = math.inf
    ) -> "Lanczos":
        """Go on until `bound(steps)` is known, or is sure to exceed `limit`."""
        run, is_known = self, self._end(steps) is not None
        while not is_known and not (limit < math.inf and run.least_bound > limit):
            run = (run if run.vectors else run._started())._stepped(apply)
            is_known = run._ends_at(len(run.diagonal), steps)
        return run

    def bound(self, steps: float = math.inf) -> float:
        """Return the bound that at most `steps` steps give; ∞ if they have not been taken."""
        if (end := self._end(steps)) is None:
            return math.inf
        low = high = self._ritz_bound(end)
        if self._is_last(end) or self._excludes(low, end):
            return low
        while not self._excludes(high, end):
            high *= 2
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if self._excludes(middle, end) else (middle, high)
        return high

    def is_sharp(self, steps: float) -> bool:
        """Say whether `bound(steps)` is as near to the Ritz value as any bound gets."""
        end = self._end(steps)
        return end is not None and self.bound(steps) == self._ritz_bound(end)

    @property
    def least_bound(self) -> float:
        """No later bound is below this."""
        return self._ritz_bound(len(self.diagonal)) if self.diagonal else 0.0

    def _end(self, steps: float) -> int | None:
        """Return after which step a bound of this effort is read, or None if that is yet to come."""
        return next((k for k in range(1, len(self.diagonal) + 1) if self._ends_at(k, steps)), None)

    def _ends_at(self, k: int, steps: float) -> bool:
        if k >= steps or self._is_last(k):
            return True
        return steps < math.inf and self._excludes(self._ritz_bound(k), k)

    def _is_last(self, k: int) -> bool:
        is_exact = self.beside[k - 1] <= 1e-13 * max(map(abs, self.diagonal[:k]))
        exponent = math.log(1.648 * math.sqrt(2 * self.space.size) / _FAILURE_CHANCE)
        return is_exact or k >= (exponent / math.sqrt(MARGIN / (1 + MARGIN)) + 1) / 2

    def _ritz_bound(self, k: int) -> float:
        tridiagonal = np.diag(self.diagonal[:k]) + np.diag(self.beside[: k - 1], -1)
        return max(float(np.linalg.eigvalsh(tridiagonal)[-1]), 0.0) * (1 + MARGIN)

    def _excludes(self, t: float, k: int) -> bool:
        """Say whether k steps rule out an eigenvalue of `t` or more, which is above the Ritz values."""
        before, p, total, last = 0.0, 1.0, 1.0, 0.0
        for alpha, beta in zip(self.diagonal[:k], self.beside[:k], strict=True):
            before, p, last = p, ((t - alpha) * p - last * before) / beta, beta
            total += p * p
            if total * self.least_weight >= 1:
                return True
        return False

    def _started(self) -> "Lanczos":
        start = isotropic(self.space, np.random.default_rng(0))
        unit = self.space.combine(1 / self.space.norm(start), start, 0.0, start)
        return Lanczos(self.space, self.least_weight, vectors=(unit, unit))

    def _stepped(self, apply: Callable[[Any], Any]) -> "Lanczos":
        assert self.vectors is not None
        space, (previous, current) = self.space, self.vectors
        image, last = apply(current), self.beside[-1] if self.beside else 0.0
        alpha = space.inner(current, image)
        image = space.combine(1.0, space.combine(1.0, image, -alpha, current), -last, previous)
        if not math.isfinite(beta := space.norm(image)):
            raise ValueError(
                "A linear map returned NaN or infinite values for finite input. Check its entries."
            )
        run = Lanczos(space, self.least_weight, (*self.diagonal, alpha), (*self.beside, beta))
        if run._is_last(len(run.diagonal)):
            return run
        return attrs.evolve(run, vectors=(current, space.combine(1 / beta, image, 0.0, image)))


def largest_eigenvalue(apply: Callable[[Any], Any], space: Space, limit: float = math.inf) -> float:
    """Return the sharpest bound, or ∞ as soon as that is sure to exceed `limit`."""
    return Lanczos.on(space).advanced(apply, limit=limit).bound()


def isotropic(space: Space, rng: "np.random.Generator") -> Any:
    """Return a normal vector that favours no direction in the inner product of `space`.

    With entries of equal size, a direction of small weight would be all but missing from it.
    """
    parts = dict(leaves(space.random(rng)))
    for path, factor in leaves(space):
        if isinstance(factor, ArraySpace) and (weights := factor.weights) is not None:
            parts[path] = parts[path] * like(weights**-0.5, parts[path])
    return nest(parts)
