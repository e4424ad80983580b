"""A function and its adjoint as a linear map."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np

from operators.maps.base import LinearMap
from operators.maps.foreign.matvec import Foreign
from spaces import ArraySpace
from spaces.arrays.backend import Array, Shape, is_complex, namespace
from spaces.arrays.inputs import as_array

FunctionPair: TypeAlias = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def is_pair(op: object) -> bool:
    """Say whether `op` is two functions, and not two rows of a matrix or two maps to stack."""
    if not isinstance(op, (tuple, list)) or len(op) != 2:
        return False
    return any(callable(item) and not isinstance(item, LinearMap) for item in op)


@attrs.frozen(eq=False)
class Functions:
    """Two functions of shaped arrays, with the interface of an operator of PyLops."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    dims: Shape
    dimsd: Shape
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dimsd), math.prod(self.dims)

    def matvec(self, x: Array) -> Array:
        return _call(self.forward, "forward", x, self.dims, self.dimsd)

    def rmatvec(self, y: Array) -> Array:
        return _call(self.adjoint, "adjoint", y, self.dimsd, self.dims)


def from_pair(pair: Any, domain: object) -> LinearMap:
    """Return the map between plain spaces. One call of `forward` shows the shape of its result."""
    for name, function in zip(("forward", "adjoint"), pair, strict=True):
        if not callable(function):
            raise TypeError(
                f"The {name} of `(forward, adjoint)` must be a function, not "
                f"{type(function).__name__}. Every method needs both."
            )
    if not isinstance(domain, ArraySpace) or domain.opaque is not None or domain.layout is not None:
        raise TypeError(
            "Two functions do not say what they act on. Write `linear((forward, adjoint), "
            "domain=shape)`, with the shape of one array on one machine."
        )
    forward, adjoint = pair
    result = _as_array(forward(domain.random(np.random.default_rng(0))), "forward")
    shape = tuple(result.shape) or (1,)
    return Foreign.of(Functions(forward, adjoint, domain.shape, shape, domain.dtype))


def _call(function: Callable[[Array], Array], name: str, v: Array, of: Shape, to: Shape) -> Array:
    try:
        returned = function(namespace(v).reshape(v, of))
    except RuntimeError as error:
        if not is_complex(v):
            raise
        # PyTorch refuses mixed types in this way. On a `TypeError`, `Foreign` passes real parts.
        raise TypeError(f"The {name} function failed on a complex array: {error}") from error
    result = _as_array(returned, name)
    if (shape := tuple(result.shape) or (1,)) != to:
        raise ValueError(
            f"The {name} function returned shape {shape} for an array of shape {of}, but must "
            f"return {to}. Reshape its result, or correct `domain`."
        )
    return namespace(result).reshape(result, (-1,))


def _as_array(result: Any, name: str) -> Array:
    if result is None or isinstance(result, tuple):
        raise TypeError(
            f"The {name} function must return one array, not {type(result).__name__}. For several "
            "results, make a map of each and join them with `BlockMap`."
        )
    return as_array(result, f"the result of the {name} function")
