"""A map between other spaces than its own."""

from collections.abc import Hashable, Iterable
from typing import ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound
from operators.foundation.data import Datum, Role
from operators.foundation.nesting import Nested
from operators.maps.base import LinearMap, Sums
from operators.maps.base.combination import spread
from operators.maps.scalings import Diagonal
from spaces import ArraySpace
from spaces.arrays.backend import Array, Shape, Stored, extremes, is_complex, namespace
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Reframed(LinearMap, Nested):
    """A map between other spaces of the same sizes: reshaped, weighted, or on real input only."""

    inner: LinearMap
    domain: ArraySpace
    codomain: ArraySpace
    real_domain: bool
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def forward(self, x: Array) -> Array:
        x = namespace(x).real(x) if self.real_domain and is_complex(x) else x
        image = self.inner.apply(reshape(x, self.inner.domain.shape))
        return reshape(image, self.codomain.shape)

    def backward(self, y: Array) -> Array:
        y = reshape(self._weighted(y, self.codomain, 1), self.inner.codomain.shape)
        x = self.inner.apply(self._weighted(y, self.inner.codomain, -1), adjoint=True)
        x = namespace(x).real(x) if self.real_domain and is_complex(x) else x
        x = reshape(self._weighted(x, self.inner.domain, 1), self.domain.shape)
        return self._weighted(x, self.domain, -1)

    def _weighted(self, x: Array, space: ArraySpace, power: int) -> Array:
        if space.weights is None:
            return space.lowered(x) if power > 0 else space.raised(x)
        key = "weights", id(space.weights), power
        if key not in self.memo:
            self.memo[key] = Diagonal.open(space.weights**power)
        return self.memo[key].apply(x)

    @property
    def _is_euclidean(self) -> bool:
        return all(space.is_euclidean for space in self._spaces)

    @property
    def _spaces(self) -> tuple[ArraySpace, ...]:
        return self.codomain, self.inner.domain, self.inner.codomain, self.domain

    def known_norm(self) -> Bound | None:
        if self._is_euclidean:
            return self.inner.known_norm()
        if any(space.gram is not None for space in self._spaces):
            return None
        ranges = [extremes(1.0 if s.weights is None else s.weights) for s in self._spaces]
        bound = self.inner.known_norm()
        if bound is None or any(low != high for low, high in ranges):
            return None
        return bound * (ranges[0][0] * ranges[1][0] / (ranges[2][0] * ranges[3][0])) ** 0.5

    def lower_bound(self) -> float:
        return self.inner.lower_bound() if self._is_euclidean else 0.0

    def gram_scale(self, adjoint: bool) -> float | None:
        if not self._is_euclidean or (adjoint and self.real_domain):
            return None
        return self.inner.gram_scale(adjoint)

    def absolute_sums(self) -> Sums | None:
        sums = self.inner.absolute_sums() if self._is_euclidean else None
        if sums is None:
            return None
        rows, columns = (
            spread(part, old).reshape(new.shape) if np.ndim(part) else part
            for part, old, new in (
                (sums[0], self.inner.codomain, self.codomain),
                (sums[1], self.inner.domain, self.domain),
            )
        )
        return rows, columns

    def explicit(self) -> Stored | None:
        return self.inner.explicit() if self._is_euclidean and not self.real_domain else None

    @property
    def parts(self) -> Iterable[LinearMap]:
        return [self.inner]

    def operands(self) -> Iterable[LinearMap]:
        return self.parts

    def data(self) -> Iterable[Datum]:
        return [datum._replace(role=Role.INTERNAL) for datum in self.inner.data()]

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        if self.real_domain:
            return not adjoint and self.inner.returns_complex(False, adjoint)
        return self.inner.returns_complex(complex_input, adjoint)

    @property
    def is_self_adjoint(self) -> bool:
        is_square = self.domain.matches(self.codomain) and not self.real_domain
        return is_square and self._is_euclidean and self.inner.is_self_adjoint

    @property
    def symbol(self) -> str:
        return self.inner.symbol

    @property
    def key(self) -> Hashable:
        return self.inner, self.domain, self.codomain, self.real_domain

    def __repr__(self) -> str:
        return repr(self.inner)


def reshape(x: Array, shape: Shape) -> Array:
    """Return `x` with another shape; `x` may be symbolic."""
    if tuple(x.shape) == shape:
        return x

    def run(array: Array) -> Array:
        return namespace(array).reshape(array, shape)

    return Routine(run, ("reshape", shape), "a reshape", "it changes the grid")(x, shape=shape)
