"""Spaces of arrays of one shape."""

import math
from typing import Any

import attrs
import numpy as np

from spaces.arrays.backend import HOST, Array, Backend, Shape, is_complex, like, shape_of, to_host
from spaces.arrays.inputs import as_finite, as_positive, as_shape, broadcasts_to
from spaces.arrays.seal import seal
from spaces.distributed.layout import Layout
from spaces.distributed.scattered import arranged, drawn, whole
from spaces.graph.primitives import inner
from spaces.space import Space
from spaces.trust import built_in


def _as_dtype(value: Any) -> np.dtype:
    dtype = np.dtype(value)
    if dtype.name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"`dtype` must be float32, float64, complex64 or complex128, not {dtype}.")
    return np.dtype(dtype.name)


def _as_sides(value: Any) -> Shape:
    return as_shape(value)


def _as_weights(value: Any) -> Array | None:
    return None if value is None else as_positive(value, "weights")


@built_in
@attrs.frozen(eq=False, repr=False)
class ArraySpace(Space):
    """Arrays of one shape, with ⟨x, y⟩ = Re Σ weights · conj(x) · y.

    Weights change adjoints, gradients and proxes, but not the value of a function, so they do
    not move a minimiser. `backend` is the array library and device. Under MPI, `layout`
    says how vectors are spread over the ranks; `shape` is that of the whole.

    >>> ArraySpace(2, weights=[1, 4]).norm(np.array([3.0, 2.0]))
    5.0
    """

    shape: Shape = attrs.field(converter=_as_sides)
    dtype: np.dtype = attrs.field(default=np.float64, converter=_as_dtype)
    weights: Array | None = attrs.field(default=None, converter=_as_weights)
    backend: Backend = HOST
    layout: Layout | None = None

    def __attrs_post_init__(self) -> None:
        if not broadcasts_to(shape_of(self.weights), self.shape):
            raise ValueError(
                f"`weights` has shape {shape_of(self.weights)}, which does not fit the space's "
                f"shape {self.shape}. Pass a number or one weight per entry."
            )
        seal(self, "`weights` of ArraySpace", self.weights, self.weights)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """Whether entries are complex."""
        return self.dtype.kind == "c"

    def pairing(self, x: Array, y: Array) -> Array:
        """Return ⟨x, y⟩ as a 0-d array that stays on its device; symbolic arrays work too."""
        return inner(x if self.weights is None else x * like(self.weights, x), y)

    def inner(self, x: Array, y: Array) -> float:
        return float(self.pairing(x, y))

    def zeros(self) -> Array:
        shape = self.layout.local_shape(self.shape) if self.layout else self.shape
        return whole(self.backend.zeros(shape, self.dtype), self.layout)

    def random(self, rng: np.random.Generator) -> Array:
        return drawn(self._normal, rng, self.shape, self.layout)

    def _normal(self, rng: np.random.Generator, shape: Shape) -> Array:
        real = np.finfo(self.dtype).dtype
        values = rng.standard_normal(shape, dtype=real)
        if self.is_complex:
            values = values + 1j * rng.standard_normal(shape, dtype=real)
        return self.backend.put(values, self.dtype)

    def element(self, value: Any, name: str = "x") -> Array:
        array = as_finite(value, name)
        if shape_of(array) != self.shape:
            raise ValueError(
                f"`{name}` has shape {shape_of(array)}, but shape {self.shape} is needed. "
                "Reshape it, or check the shapes of the maps."
            )
        if is_complex(array) and not self.is_complex:
            raise TypeError(f"`{name}` is complex, but its space is real. Pass its real part.")
        return self.backend.put(arranged(array, self.layout) if self.layout else array, self.dtype)

    def combine(self, a: float, x: Array, b: float, y: Array) -> Array:
        return a * x + b * y

    def matches(self, other: Space) -> bool:
        if not isinstance(other, ArraySpace) or other.shape != self.shape:
            return False
        if self.weights is None or other.weights is None or self.weights is other.weights:
            return self.weights is other.weights
        return bool(np.all(to_host(self.weights) == to_host(other.weights)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ArraySpace)
            and (self.dtype, self.backend) == (other.dtype, other.backend)
            and self.matches(other)
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.dtype))

    def __repr__(self) -> str:
        weighted = "" if self.weights is None else "weighted "
        return f"{weighted}{'ℂ' if self.is_complex else 'ℝ'}^{self.shape}"
