"""The adjoint of a single map."""

from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import attrs

from operators.foundation.bounds import Bound
from operators.foundation.nesting import Composite
from operators.maps.base.linear_map import LinearMap, Sums, adjoint_of
from spaces.arrays.backend import Array, Stored, is_sparse, namespace
from spaces.graph.routine import Author
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Adjoint(LinearMap, Composite):
    """L*, for an L that is no sum or product."""

    of: LinearMap
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    @property
    def domain(self) -> Any:
        return self.of.codomain

    @property
    def codomain(self) -> Any:
        return self.of.domain

    def forward(self, x: Array) -> Array:
        return self.of.apply(x, adjoint=True)

    def backward(self, y: Array) -> Array:
        return self.of.apply(y)

    @property
    def H(self) -> LinearMap:
        return self.of

    def norm_bound(self) -> Bound:
        return self.of.norm_bound()

    def known_norm(self) -> Bound | None:
        return self.of.known_norm()

    def gram_scale(self, adjoint: bool) -> float | None:
        return self.of.gram_scale(not adjoint)

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        own = self.of.spectrum(basis, gram=False)
        return None if own is None else abs(own) ** 2 if gram else namespace(own).conj(own)

    def absolute_sums(self) -> Sums | None:
        sums = self.of.absolute_sums()
        return sums and (sums[1], sums[0])

    def explicit(self) -> Stored | None:
        matrix = self.of.explicit()
        if matrix is None:
            return None
        return (matrix.conj() if is_sparse(matrix) else namespace(matrix).conj(matrix)).T

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return self.of.returns_complex(complex_input, not adjoint)

    def operands(self) -> Iterable[LinearMap]:
        return [self.of]

    @property
    def parts(self) -> Iterable[LinearMap]:
        return [self.of]

    @property
    def symbol(self) -> str:
        return self.of.symbol + "*"

    @property
    def key(self) -> Hashable:
        return "adjoint", self.of.key

    def __repr__(self) -> str:
        return f"{self.of!r}.H"


adjoint_of.define(Adjoint)
