"""Spaces of arrays of one shape."""

import functools
import math

import attrs
import numpy as np
from numpy.typing import DTypeLike

from spaces.arrays.backend import HOST, Array, Backend, Shape, is_complex, like, shape_of, to_host
from spaces.arrays.converted import converted
from spaces.arrays.inputs import as_finite, as_positive, as_shape, broadcasts_to
from spaces.arrays.opaque import Opaque, OpaqueAxis, opaque_space
from spaces.arrays.seal import seal, seals_on
from spaces.distributed.layout import Layout
from spaces.distributed.scattered import arranged, drawn, whole
from spaces.gram import Gram
from spaces.graph.primitives import inner
from spaces.space import Space
from spaces.trust import built_in, built_in_base, overrides


def _as_dtype(value: DTypeLike) -> np.dtype:
    return _plain_dtype(np.dtype(value))


@functools.cache  # NumPy spells out a dtype's name anew each time.
def _plain_dtype(dtype: np.dtype) -> np.dtype:
    if dtype.name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"`dtype` must be float32, float64, complex64 or complex128, not {dtype}.")
    return np.dtype(dtype.name)


def _as_sides(value: object) -> Shape:
    return as_shape(value)


def _as_weights(value: object) -> Array | None:
    return None if value is None else as_positive(value, "weights")


def _as_gram(value: object) -> Gram | None:
    return value if value is None or isinstance(value, Gram) else Gram.of(value)


@built_in
@attrs.frozen(eq=False, repr=False)
class ArraySpace(Space[Array]):
    """Arrays of one shape, with an inner product.

    Another inner product changes adjoints, gradients and proxes, but not the value of a function,
    so it does not move a minimiser.

    Args:
        shape: The shape of a vector; under MPI, that of the whole.
        dtype: float32, float64, complex64 or complex128.
        weights: Positive weights, for ⟨x, y⟩ = Re Σ weights · conj(x) · y.
        backend: The array library and device.
        layout: Under MPI, how vectors are spread over the ranks.
        gram: A symmetric, positive definite matrix or operator M on flattened arrays, for ⟨x, y⟩ =
            Re⟨Mx, y⟩.

    Raises:
        TypeError: `dtype` is none of those four.
        ValueError: `weights` or `gram` does not fit the shape or is not positive, or `gram` comes
            with `weights` or `layout`.

    Examples:
        >>> import numpy as np
        >>> import splitting as sp
        >>> sp.ArraySpace(2, weights=[1, 4]).norm(np.array([3.0, 2.0]))
        5.0
    """

    shape: Shape = attrs.field(converter=_as_sides)
    dtype: np.dtype = attrs.field(default=np.float64, converter=_as_dtype)
    weights: Array | None = attrs.field(default=None, converter=_as_weights)
    backend: Backend = HOST
    layout: Layout | None = None
    gram: Gram | None = attrs.field(default=None, converter=_as_gram, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.gram is not None:
            self._check_gram(self.gram)
        if self.weights is None:
            return
        if not broadcasts_to(shape_of(self.weights), self.shape):
            raise ValueError(
                f"`weights` has shape {shape_of(self.weights)}, which does not fit the space's "
                f"shape {self.shape}. Pass a number or one weight per entry."
            )
        seal(self, "`weights` of ArraySpace", self.weights, self.weights)

    def _check_gram(self, gram: Gram) -> None:
        if self.weights is not None or self.layout is not None:
            raise ValueError(
                "`gram` goes with neither `weights` nor MPI. Put any weights into the matrix."
            )
        if gram.size != self.size:
            raise ValueError(
                f"`gram` has {gram.size} rows, but arrays of shape {self.shape} have {self.size} "
                "entries. It acts on them flattened."
            )
        if (weights := gram.weights) is not None:  # Then the usual proxes exist.
            object.__setattr__(self, "weights", weights.reshape(self.shape))
            object.__setattr__(self, "gram", None)
            seals_on(self).extend(seals_on(gram))

    @property
    def is_euclidean(self) -> bool:
        """Whether there are neither weights nor a Gram matrix."""
        return self.weights is None and self.gram is None

    @property
    def opaque(self) -> Space | None:
        """The user's own space that this one stands for inside the library, if any."""
        return opaque_space(self.shape)

    @property
    def is_entrywise(self) -> bool:
        """Whether the inner product is a sum over entries, so that scalings are self-adjoint."""
        return self.gram is None and self.opaque is None

    @property
    def euclidean(self) -> "ArraySpace":
        """The same arrays with the plain inner product."""
        return self if self.is_euclidean else attrs.evolve(self, weights=None, gram=None)

    def lowered(self, x: Array) -> Array:
        """Return the array whose plain inner product with any y is ⟨x, y⟩."""
        if self.gram is not None:
            return self.gram.times(x)
        return x if self.weights is None else x * like(self.weights, x)

    def raised(self, x: Array) -> Array:
        """Undo `lowered`, which turns a Euclidean gradient into that of this space."""
        if self.gram is not None:
            return self.gram.solve(x)
        return x if self.weights is None else x / like(self.weights, x)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """Whether entries are complex."""
        return self.dtype.kind == "c"

    def pairing(self, x: Array, y: Array) -> Array:
        """Return ⟨x, y⟩ as a 0-d array that stays on its device; symbolic arrays work too."""
        return inner(self.lowered(x), y)

    def inner(self, x: Array, y: Array) -> float:
        if self.opaque is not None and not isinstance(x, Opaque):
            return self.opaque.inner(x, y)
        return float(self.pairing(converted(x, "x"), converted(y, "y")))

    def zeros(self) -> Array:
        shape = self.layout.local_shape(self.shape) if self.layout else self.shape
        return whole(self.backend.zeros(shape, self.dtype), self.layout)

    def random(self, rng: "np.random.Generator") -> Array:
        if self.opaque is not None:
            return Opaque.of(self.shape, self.opaque.random(rng), "the result of `random`")
        return drawn(self._normal, rng, self.shape, self.layout)

    def _normal(self, rng: "np.random.Generator", shape: Shape) -> Array:
        real = np.finfo(self.dtype).dtype
        values = rng.standard_normal(shape, dtype=real)
        if self.is_complex:
            values = values + 1j * rng.standard_normal(shape, dtype=real)
        return self.backend.put(values, self.dtype)

    def element(self, value: object, name: str = "x") -> Array:
        if self.opaque is not None:
            return as_finite(Opaque.of(self.shape, value, name), name)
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
        if other is self:
            return True
        other = carried(other)
        if is_opaque(self) or not isinstance(other, ArraySpace) or other.shape != self.shape:
            return isinstance(other, ArraySpace) and other.opaque is self
        if self.gram is not None or other.gram is not None:
            return bool(self.gram and other.gram and self.gram.matches(other.gram))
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
        if self.opaque is not None or is_opaque(self):
            return type(self).__name__ if self.opaque is None else repr(self.opaque)
        plain = f"{'ℂ' if self.is_complex else 'ℝ'}^{self.shape}"
        if self.gram is not None:
            return f"{plain} with a Gram matrix"
        return plain if self.weights is None else f"weighted {plain}"


def is_opaque(space: Space) -> bool:
    """Say whether a space has operations of its own, through which alone its vectors are used."""
    kind: type = type(space)
    return _has_own_operations(kind)


@functools.cache
def _has_own_operations(kind: type) -> bool:
    base = built_in_base(kind)
    names = "inner", "pairing", "norm", "combine"
    return base is None or any(overrides(kind, base, name) for name in names)


def carried(space: Space) -> Space:
    """Return a space as the library works with it: a user's own becomes one opaque axis."""
    return ArraySpace((OpaqueAxis(space),)) if is_opaque(space) else space


def shape_of_space(space: Space | None) -> Shape | None:
    """Return the shape of a space's vectors; None for tuples, and where there is no space."""
    inside = None if space is None else carried(space)
    return inside.shape if isinstance(inside, ArraySpace) else None


def gram_space(space: Space | None) -> ArraySpace | None:
    """Return the space if it has a Gram matrix, and else None."""
    return space if isinstance(space, ArraySpace) and space.gram is not None else None


def is_euclidean(space: Space | None) -> bool:
    """Say whether a space, if it is one of arrays, has the plain inner product."""
    return not isinstance(space, ArraySpace) or space.is_euclidean
