"""How fast each row of a sweep changes with each block, measured at one point."""

import math
from collections.abc import Sequence

import numpy as np

from operators.functions.calculus.subdifferential import function_of, into_domain
from operators.inclusion.table import Inclusion, Row
from operators.inclusion.updates import Values, row_value
from operators.pieces import IDLE
from spaces import ArraySpace
from spaces.arrays.backend import Array, is_complex, namespace
from spaces.graph.primitives import inner
from splitting.stopping.optimality import coupling_norms

_ROUNDS = 4
# What is within this many roundings of the vector that it came from is noise.
ROUNDINGS = 100
# Where K bends in y by L_y, the modified method needs 1/σ above L_y + 4·L_y.
_CURVED_DUAL = 5.0
# A bend on a bound that is this many times the others, as that of x^1.5 at 0, limits no step.
_SINGULAR = 10.0


def length(vector: Array) -> float:
    return math.sqrt(float(inner(vector, vector)))


class Curvature:
    """Norms of the blocks of the derivative of A + B at `z`, from a few power iterations.

    They are estimates from below, good for choosing steps and never for a certificate.
    """

    def __init__(
        self,
        inclusion: Inclusion,
        spaces: Sequence[ArraySpace],
        dual: Sequence[bool],
        z: Sequence[Array],
    ) -> None:
        self.inclusion, self.spaces, self.dual, self.z = inclusion, spaces, dual, z
        self._rows, self._values = inclusion.target_rows(), Values(z)
        self._precision = np.finfo(spaces[0].dtype)
        self._nudge = float(self._precision.eps) ** (1 / 3)

    def mixed(self, sizes: Sequence[float]) -> np.ndarray:
        """Return the norms for the linear terms, and for the fields that join x to y."""
        norms = np.zeros((len(self.z), len(self.z)))
        for i, j, norm in coupling_norms(self.inclusion, bounds=True):
            norms[i, j] += norm
        for x, y in np.ndindex(*norms.shape):
            if self.dual[y] and not self.dual[x] and self._fields(x, y):
                norms[[x, y], [y, x]] += self._mixed_norm(x, y, sizes)
        return norms

    def own(self, sizes: Sequence[float]) -> list[float]:
        """Return what 1/step needs for the fields in each block's own row."""
        return [
            self._own_norm(k, size) * (_CURVED_DUAL if self.dual[k] else 1.0)
            for k, size in enumerate(sizes)
        ]

    def _mixed_norm(self, x: int, y: int, sizes: Sequence[float]) -> float:
        # Only the changes with y count, since K is mostly affine in y, which makes them exact.
        # Those with x just turn the direction.
        in_y = self._nudge * (max(length(self.z[y]), sizes[y]) or 1.0)
        output = length(self._total(self._fields(y, x), y, self._values))
        direction, norm = self._noise(y), 0.0
        for remaining in reversed(range(_ROUNDS)):
            direction, gain = self._response(x, y, direction, in_y)
            norm = max(norm, gain)
            if not gain or not remaining:
                break
            in_x = self._nudge * (max(length(self.z[x]), output / norm) or 1.0)
            direction, gain = self._response(y, x, direction, in_x)
            if not gain:
                break
        return norm

    def _own_norm(self, k: int, size: float) -> float:
        if not self._fields(k, k):
            return 0.0
        distance = self._nudge * (max(length(self.z[k]), self._nudge * size) or 1.0)
        whole, free = self._iterated(k, distance, 1.0), self._free(k, distance)
        if free is None:
            return whole
        # Entries may come free at any step, so they count unless they would outweigh all others.
        rest = self._iterated(k, distance, free)
        return rest if whole > _SINGULAR * rest > 0 else whole

    def _iterated(self, k: int, distance: float, free: Array) -> float:
        direction, norm = self._noise(k), 0.0
        for _ in range(_ROUNDS):
            if not length(direction := free * direction):
                break
            direction, gain = self._response(k, k, direction, distance)
            norm = max(norm, gain)
            if not gain:
                break
        return norm

    def _response(self, i: int, j: int, direction: Array, distance: float) -> tuple[Array, float]:
        """Return how row i changes as block j moves, and the gain; that is 0 for noise or NaN."""
        terms, moved = self._fields(i, j), list(self.z)
        moved[j] = self._allowed(j, self.z[j] + direction * (distance / length(direction)))
        before = self._total(terms, i, self._values)
        change = self._total(terms, i, Values(moved)) - before
        size, move = length(change), length(moved[j] - self.z[j])
        noise = ROUNDINGS * float(self._precision.eps) * length(before)
        return change, size / move if noise < size < math.inf and move > 0 else 0.0

    def _free(self, k: int, distance: float) -> Array | None:
        """Return 0 where the slope holds an entry against a bound, else 1; None if all are alike."""
        z, A = self.z[k], self.inclusion.diagonal[k]
        if self.dual[k] or (f := function_of(A)) is None or f.full_domain or not f.separable:
            return None
        if is_complex(z) or not self.spaces[k].is_entrywise:
            return None
        xp, slope = namespace(z), self._total(self._rows[k], k, self._values)
        below, above = (self._allowed(k, z + side * distance) != z for side in (-1, 1))
        is_free = xp.where(slope >= 0, below, above)
        return xp.astype(is_free, z.dtype) if xp.any(is_free) and xp.any(~is_free) else None

    def _allowed(self, k: int, block: Array) -> Array:
        """Return a primal block inside its constraints."""
        A = None if self.dual[k] else self.inclusion.diagonal[k]
        return into_domain(A, block, self.spaces[0])

    def _fields(self, i: int, j: int) -> Row:
        """Return the nonlinear terms of row i that depend on block j."""
        return {
            (chain, source): c
            for (chain, source), c in self._rows[i].items()
            if source.field is not None and any(k == j and time != IDLE for k, time in source.at)
        }

    def _total(self, terms: Row, k: int, values: Values) -> Array:
        return row_value(terms, values, self.z[k])

    def _noise(self, k: int) -> Array:
        return self.spaces[k].random(np.random.default_rng(0))
