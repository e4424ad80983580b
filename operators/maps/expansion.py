"""Weighted copies of an array, such as an image as each coil of a scanner sees it."""

from collections.abc import Hashable, Iterable
from typing import ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound
from operators.foundation.data import Datum, Role
from operators.maps.base import LinearMap, Sums
from spaces import ArraySpace
from spaces.arrays.backend import Array, Shape, namespace
from spaces.graph.routine import Author
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Expansion(LinearMap):
    """x ↦ u·x, where u broadcasts x to a larger shape and the copies of an entry have Σ|u|² = 1.

    So U*U = I. Any other expansion is this one after a diagonal, and the algebra of chains then
    finds its norm, and that its L*L is diagonal.
    """

    factors: LinearMap  # The scaling by u, of any shape.
    domain: ArraySpace
    codomain: ArraySpace
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def forward(self, x: Array) -> Array:
        return self.factors.apply(x)

    def backward(self, y: Array) -> Array:
        return _sum_of_copies(self.factors.apply(y, adjoint=True), self.domain.shape)

    def known_norm(self) -> Bound:
        return Bound(1.0)

    def gram_scale(self, adjoint: bool) -> float | None:
        return None if adjoint and self.codomain.size > self.domain.size else 1.0

    def spectrum(self, basis: str, gram: bool) -> float | None:
        return 1.0 if gram else None

    def absolute_sums(self) -> Sums | None:
        sums = self.factors.absolute_sums()
        if sums is None:
            return None
        rows = np.broadcast_to(sums[0], self.codomain.shape)
        return rows, _sum_of_copies(rows, self.domain.shape)

    def data(self) -> Iterable[Datum]:
        return [datum._replace(role=Role.INTERNAL) for datum in self.factors.data()]

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return self.factors.returns_complex(complex_input, adjoint)

    @property
    def symbol(self) -> str:
        return "E"

    @property
    def key(self) -> Hashable:
        return "expansion", self.factors, self.domain.shape

    def __repr__(self) -> str:
        return f"Expansion({self.domain.shape} to {self.codomain.shape})"


def expanded_shape(factors: Shape, shape: Shape) -> Shape | None:
    """Return the larger shape to which factors broadcast an array, if they do.

    A column beside a row does not count: factors that share no axis with the array are a slip.
    """
    pairs = list(zip(reversed(factors), reversed(shape), strict=False))
    if any(m != n and 1 not in (m, n) for m, n in pairs) or not any(m == n for m, n in pairs):
        return None
    larger = np.broadcast_shapes(factors, shape)
    return None if larger == shape else larger


def normalised(entries: Array, shape: Shape) -> tuple[Array, Array]:
    """Return u and r with entries = u·r, where r is the norm over the copies of each entry."""
    xp = namespace(entries)
    kept = tuple(min(m, n) for m, n in zip(reversed(entries.shape), reversed(shape), strict=False))
    kept = kept[::-1]
    moduli = xp.abs(entries)
    largest = xp.max(moduli, axis=_copy_axes(entries.shape, kept), keepdims=True)
    # Divided by the largest, no square overflows or vanishes. Where all are 0, any u will do.
    is_seen = largest > 0
    shares = xp.where(is_seen, entries / xp.where(is_seen, largest, 1.0), 1.0)
    norms = xp.sqrt(_sum_of_copies(xp.abs(shares) ** 2, kept))
    return shares / norms, norms * xp.reshape(largest, kept)


def _copy_axes(larger: Shape, shape: Shape) -> tuple[int, ...]:
    new = len(larger) - len(shape)
    return tuple(k for k, n in enumerate(larger) if k < new or shape[k - new] != n)


def _sum_of_copies(y: Array, shape: Shape) -> Array:
    """Return the adjoint of broadcasting from `shape`; `y` may be symbolic."""
    xp = namespace(y)
    if new := len(y.shape) - len(shape):
        y = xp.sum(y, axis=tuple(range(new)))
    stretched = _copy_axes(tuple(y.shape), shape)
    return xp.sum(y, axis=stretched, keepdims=True) if stretched else y
