"""A user's map to or from a space with its own operations, as the library works with it."""

from collections.abc import Hashable, Iterable

import attrs

from operators.foundation.bounds import Bound
from operators.foundation.data import Datum
from operators.maps.base.linear_map import LinearMap, carried_map
from spaces import Space
from spaces.array import carried
from spaces.arrays.backend import Array
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Carried(LinearMap):
    """The map `own`, between opaque axes. `apply` hands it the user's vectors themselves."""

    own: LinearMap
    domain: Space
    codomain: Space

    def forward(self, x: Array) -> Array:
        return self.own.forward(x)

    def backward(self, y: Array) -> Array:
        return self.own.backward(y)

    def known_norm(self) -> Bound | None:
        return self.own.known_norm()

    def lower_bound(self) -> float:
        return self.own.lower_bound()

    def gram_scale(self, adjoint: bool) -> float | None:
        return self.own.gram_scale(adjoint)

    def data(self) -> Iterable[Datum]:
        return self.own.data()

    @property
    def symbol(self) -> str:
        return self.own.symbol

    @property
    def key(self) -> Hashable:
        return self.own.key

    def __repr__(self) -> str:
        return repr(self.own)


@carried_map.define
def _carried(L: LinearMap) -> LinearMap:
    return Carried(L, carried(L.domain), carried(L.codomain))
