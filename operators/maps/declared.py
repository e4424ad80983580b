"""A map with a norm or a name that the user has given it."""

from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import attrs

from operators.foundation.bounds import Bound
from operators.foundation.nesting import Nested
from operators.maps.base import Adjoint, Chain, Combination, LinearMap, Sums
from operators.maps.base.linear_map import with_declared_norm
from spaces import ArraySpace
from spaces.arrays.backend import Array, Stored
from spaces.graph.routine import Author
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Declared(LinearMap, Nested):
    """A map whose norm, or whose name, the user has given. It still cancels with the original."""

    inner: LinearMap
    bound: Bound | None
    name: str | None = None
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    @staticmethod
    def of(L: LinearMap, bound: Bound | None, name: str | None = None) -> LinearMap:
        """Return `L` with the declarations put on the map that it is built from, if it has one."""
        if all(atom.entrywise for chain in L.terms for atom in chain):
            return L  # The norm of a scaling is known exactly.
        if not isinstance(L.domain, ArraySpace) or not isinstance(L.codomain, ArraySpace):
            raise TypeError(
                "Declare the name or norm of each block of a BlockMap, not of the whole."
            )
        if isinstance(L, Adjoint):
            return Declared.of(L.of, bound, name).H
        if isinstance(L, Combination) and len(L.terms) == 1:
            ((chain, c),) = L.terms.items()
            if len(chain) == 1:
                return c * Declared.of(chain[0], bound and bound * (1 / abs(c)), name)
        if isinstance(L, Declared):
            return Declared(L.inner, bound or L.bound, name or L.name)
        return Declared(L, bound, name)

    @property
    def domain(self) -> Any:
        return self.inner.domain

    @property
    def codomain(self) -> Any:
        return self.inner.codomain

    def forward(self, x: Array) -> Array:
        return self.inner.apply(x)

    def backward(self, y: Array) -> Array:
        return self.inner.apply(y, adjoint=True)

    def apply_gram(self, x: Array) -> Array:
        return self.inner.apply_gram(x)

    def known_norm(self) -> Bound | None:
        return self.bound or self.inner.known_norm()

    def lower_bound(self) -> float:
        return self.inner.lower_bound()

    def gram_scale(self, adjoint: bool) -> float | None:
        return self.inner.gram_scale(adjoint)

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        return self.inner.spectrum(basis, gram)

    def conjugated_spectrum(self, middle: Chain, basis: str) -> Array | None:
        return self.inner.conjugated_spectrum(middle, basis)

    def absolute_sums(self) -> Sums | None:
        return self.inner.absolute_sums()

    def explicit(self) -> Stored | None:
        return self.inner.explicit()

    @property
    def parts(self) -> Iterable[LinearMap]:
        return [self.inner]

    def operands(self) -> Iterable[LinearMap]:
        return self.parts

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return self.inner.returns_complex(complex_input, adjoint)

    @property
    def is_self_adjoint(self) -> bool:
        return self.inner.is_self_adjoint

    @property
    def symbol(self) -> str:
        return self.name or self.inner.symbol

    @property
    def key(self) -> Hashable:
        return self.inner.key

    def __repr__(self) -> str:
        return self.name or repr(self.inner)


with_declared_norm.define(Declared.of)
