"""Linear maps as operators of PyLops and SciPy, which act on flat vectors."""

import itertools
from typing import Any

import attrs
import numpy as np

from operators.maps.base import LinearMap
from operators.maps.base.linear_map import as_pylops, as_scipy
from operators.maps.spectra import has_opaque_side, is_complex_linear
from spaces import ArraySpace, Space
from spaces.array import shape_of_space
from spaces.arrays.backend import Array, floating, namespace
from spaces.arrays.inputs import as_array
from spaces.product import leaves, nest


@attrs.frozen
class Flattened:
    """A map on vectors that hold the blocks in order, with the unweighted adjoint."""

    L: LinearMap

    def __attrs_post_init__(self) -> None:
        if self.L.domain is None or self.L.codomain is None:
            raise ValueError(f"{self.L!r} has no shape. Give it one: `linear(L, domain=shape)`.")
        if has_opaque_side(self.L):
            raise TypeError(
                f"{self.L!r} acts on vectors that are no arrays, so it has no flat form."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.L.codomain.size, self.L.domain.size

    @property
    def dtype(self) -> np.dtype:
        complex_valued = any(self.L.returns_complex(False, adjoint) for adjoint in (False, True))
        return floating(self.L.probe_space(ArraySpace(1), False).dtype, complex_valued)

    def matvec(self, x: Array) -> Array:
        return _join(self.L(_split(x, self.L.domain, 0)), self.L.codomain, 0)

    def rmatvec(self, y: Array) -> Array:
        return _join(self.L.H(_split(y, self.L.codomain, -1)), self.L.domain, 1)


def _split(vector: Array, space: Space, power: int) -> Any:
    vector = as_array(vector, "x")
    xp, spaces = namespace(vector), dict(leaves(space))
    vector = xp.reshape(vector, (-1,))
    ends = itertools.accumulate(leaf.size for leaf in spaces.values())
    parts = {
        path: _weighted(xp.reshape(vector[end - leaf.size : end], leaf.shape), leaf, power)
        for (path, leaf), end in zip(spaces.items(), ends, strict=True)
    }
    return nest(parts)


def _join(value: object, space: Space, power: int) -> Array:
    pairs = zip(leaves(value), leaves(space), strict=True)
    parts = [_weighted(part, leaf, power) for (_, part), (_, leaf) in pairs]
    xp = namespace(parts[0])
    flat = [xp.reshape(part, (-1,)) for part in parts]
    return flat[0] if len(flat) == 1 else xp.concat(flat)


def _weighted(x: Array, space: ArraySpace, power: int) -> Array:
    return space.lowered(x) if power > 0 else space.raised(x) if power < 0 else x


@as_scipy.define
def to_scipy(L: LinearMap) -> Any:
    """Return `L` as a `scipy.sparse.linalg.LinearOperator`."""
    from scipy.sparse.linalg import LinearOperator

    flat = Flattened(L)
    return LinearOperator(flat.shape, flat.matvec, flat.rmatvec, dtype=flat.dtype)


@as_pylops.define
def to_pylops(L: LinearMap) -> Any:
    """Return `L` as a `pylops.LinearOperator`."""
    import pylops

    flat = Flattened(L)
    op = pylops.FunctionOperator(flat.matvec, flat.rmatvec, *flat.shape, dtype=flat.dtype)
    op.dims, op.dimsd = (shape_of_space(space) or (space.size,) for space in (L.domain, L.codomain))
    op.clinear = is_complex_linear(L)
    return op
