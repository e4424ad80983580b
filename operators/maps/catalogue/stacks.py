"""Maps whose results are joined into one array."""

from collections.abc import Hashable, Iterable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound, Origin, total
from operators.foundation.data import Datum, Role
from operators.foundation.nesting import Nested
from operators.maps.base import Combination, LinearMap, Sums
from operators.maps.base.combination import spectral_norm, spread
from operators.maps.base.linear_map import MapLike
from operators.maps.blocks import BlockMap, Entries
from operators.maps.scalings import scaling
from operators.maps.wrap import linear
from spaces import ArraySpace
from spaces.arrays.backend import Array, is_complex, namespace
from spaces.arrays.inputs import is_number
from spaces.graph.nodes import SHORT_AXIS, Node
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in


def stack(maps: Sequence[MapLike]) -> LinearMap:
    """Join maps whose results have one shape. For different shapes, use `BlockMap`.

    Args:
        maps: A list of maps with one domain. A number scales the identity.

    Returns:
        The map x ↦ [L₁x, L₂x, …], whose results lie along a new first axis.

    Raises:
        TypeError: `maps` is no list, or is empty.
        ValueError: The shapes differ, or no map has one.

    Examples:
        >>> import splitting as sp
        >>> sp.stack([sp.Diagonal([1, 2]), -1])([3, 4])
        array([[ 3.,  8.],
               [-3., -4.]])
    """
    if not isinstance(maps, (list, tuple)) or not maps:
        raise TypeError("`maps` must be a list of one or more linear maps: `stack([K, L])`.")
    parts = [scaling(L, "maps") if is_number(L) else linear(L) for L in maps]
    shaped = next((L for L in parts if L.domain is not None), None)
    if shaped is None:
        raise ValueError(
            "None of `maps` has a shape. Give one, as in `Identity(shape)` or "
            "`linear(M, axis=0, domain=shape)`."
        )
    domain, codomain = shaped.domain, shaped.codomain
    for L in parts:
        fits = domain.matches(L.domain or codomain) and codomain.matches(L.codomain or domain)
        if not fits or not isinstance(codomain, ArraySpace):
            raise ValueError(
                f"Cannot stack {shaped!r} and {L!r}: the maps must have one domain, and give "
                "arrays of one shape. For a tuple of results, use `BlockMap([[K], [L]])`."
            )
    if isinstance(shaped, BlockMap):  # Maps of several unknowns are stacked for each unknown.
        columns: Entries = {}
        for path, space in shaped.columns.items():
            zero = Combination({}, space, codomain)
            blocks = [zero + L.entries.get(((), path), 0) for L in parts]  # type: ignore[attr-defined]
            whole = stack(blocks)
            columns[(), path] = whole if any(block.terms for block in blocks) else 0 * whole
        return BlockMap.of(columns)
    zero = Combination({}, domain, codomain)
    layers = tuple(zero + L if L.domain is None else L for L in parts)
    return Stack(layers, domain, attrs.evolve(codomain, shape=(len(layers), *codomain.shape)))


@built_in
@attrs.frozen(eq=False, repr=False)
class Stack(LinearMap, Nested):
    """x ↦ [L₁x, L₂x, …]."""

    layers: tuple[LinearMap, ...]
    domain: ArraySpace
    codomain: ArraySpace
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        function = self.backward if adjoint else self.forward
        if len(self.layers) <= SHORT_AXIS or not isinstance(x, Node):
            return function(x)
        complex_valued = self.returns_complex(is_complex(x), adjoint)
        layer = x.graph.state(x.shape[1:], is_complex(x)) if adjoint else x
        for L in self.layers:
            L.apply(layer, adjoint)  # Tracing a map verifies it.
        author = Author.LINEAR_OPERATOR if self.foreign_parts() else Author.LIBRARY
        routine = Routine(function, (self, adjoint), repr(self), "it stacks many maps", author)
        shape = (self.domain if adjoint else self.codomain).shape
        return routine(x, shape=shape, complex_valued=complex_valued)

    def forward(self, x: Array) -> Array:
        return namespace(x).stack([L.apply(x) for L in self.layers])

    def backward(self, y: Array) -> Array:
        first, *rest = (L.apply(y[k, ...], adjoint=True) for k, L in enumerate(self.layers))
        return sum(rest, first)

    def known_norm(self) -> Bound | None:
        return spectral_norm(self, gram=True)

    def norm_bound(self) -> Bound:
        bound = super().norm_bound()
        if bound.origin is not Origin.ESTIMATED:
            return bound
        squares = total((known := L.known_norm()) and known**2 for L in self.layers)
        return bound if squares is None else min(squares**0.5, bound, key=float)

    def lower_bound(self) -> float:
        return sum(L.lower_bound() ** 2 for L in self.layers) ** 0.5

    def gram_scale(self, adjoint: bool) -> float | None:
        scales = [L.gram_scale(False) for L in self.layers]
        return None if adjoint or None in scales else sum(scale or 0.0 for scale in scales)

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        if not gram:
            return None
        result: Array = 0.0
        for L in self.layers:
            if (part := L.spectrum(basis, gram=True)) is None:
                return None
            result = result + part
        return result

    def absolute_sums(self) -> Sums | None:
        sums = [found for L in self.layers if (found := L.absolute_sums()) is not None]
        if len(sums) < len(self.layers):
            return None
        rows = np.stack([np.broadcast_to(part, self.codomain.shape[1:]) for part, _ in sums])
        return rows, spread(sum(part for _, part in sums), self.domain)

    def operands(self) -> Iterable[LinearMap]:
        return self.layers

    @property
    def parts(self) -> Iterable[LinearMap]:
        return self.layers

    def data(self) -> Iterable[Datum]:
        return [datum._replace(role=Role.INTERNAL) for L in self.layers for datum in L.data()]

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return any(L.returns_complex(complex_input, adjoint) for L in self.layers)

    @property
    def symbol(self) -> str:
        return "S"

    @property
    def key(self) -> Hashable:
        return "stack", self.layers, self.codomain.shape

    def __repr__(self) -> str:
        return (
            f"stack({list(self.layers) if len(self.layers) <= 4 else f'{len(self.layers)} maps'})"
        )
