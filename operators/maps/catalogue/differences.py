"""Finite differences."""

import itertools
import math
from collections.abc import Hashable
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.bounds import Bound
from operators.maps.base import CANCELLATION, LinearMap, Sums
from spaces import ArraySpace
from spaces.arrays.backend import Array, Shape, namespace
from spaces.arrays.inputs import Axes, as_positive, as_shape
from spaces.caching import cached_property
from spaces.graph.primitives import apply_stencil
from spaces.graph.routine import Author
from spaces.space import SpaceLike
from spaces.stencil import Stencil, Tap
from spaces.trust import built_in

_TAPS = {
    "neumann": (Tap(1.0, 1, 0, 1), Tap(-1.0, 0, 0, 1)),
    "dirichlet": (Tap(1.0, 1, 0, 1), Tap(-1.0, 0)),
    "periodic": (Tap(1.0, 1), Tap(-1.0, 0)),
}
_INTERIOR = (Tap(1.0, 0, 1, 1), Tap(-1.0, -1, 1, 1))


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class Gradient(LinearMap):
    """Forward differences (x[i + 1] − x[i]) / spacing along each axis.

    The result has shape (len(axes), *shape), so `L21() @ Gradient(shape)` is total variation.

    Args:
        shape: The shape of x.
        axes: The axes along which differences are taken; by default all.
        spacing: The distance between neighbours: a number, or one for each of `axes`.
        boundary: Beyond the last entry x repeats itself ("neumann", so the last difference is
            zero), is zero ("dirichlet") or starts again ("periodic").

    Raises:
        ValueError: `axes` are no distinct axes of x, `spacing` is not positive or has the wrong
            length, or `boundary` is unknown.

    Examples:
        >>> import splitting as sp
        >>> sp.Gradient(4)([1, 2, 4, 8])
        array([[1., 2., 4., 0.]])
    """

    shape: Shape
    axes: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: str
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def __init__(
        self,
        shape: SpaceLike,
        *,
        axes: Axes = None,
        spacing: ArrayLike = 1.0,
        boundary: str = "neumann",
    ) -> None:
        shape = as_shape(shape)
        axes = as_axes(axes, len(shape))
        steps = np.asarray(as_positive(spacing, "spacing"))
        if steps.shape not in ((), (len(axes),)):
            raise ValueError(f"`spacing` must be a number, or one for each of {len(axes)} axes.")
        if not isinstance(boundary, str) or boundary not in _TAPS:
            raise ValueError(f"`boundary` is {boundary!r}. Choose one of {', '.join(_TAPS)}.")
        spacing = tuple(np.broadcast_to(steps, len(axes)).tolist())
        self.__attrs_init__(shape, axes, spacing, boundary)

    @cached_property
    def domain(self) -> ArraySpace:
        return ArraySpace(self.shape)

    @cached_property
    def codomain(self) -> ArraySpace:
        return ArraySpace((len(self.axes), *self.shape))

    @property
    def stencils(self) -> list[Stencil]:
        """The difference along each axis, before the division by the spacing."""
        periodic = self.boundary == "periodic"
        return [Stencil(axis, _TAPS[self.boundary], periodic) for axis in self.axes]

    def forward(self, x: Array) -> Array:
        pairs = zip(self.stencils, self.spacing, strict=True)
        return namespace(x).stack([apply_stencil(stencil, x) * (1 / h) for stencil, h in pairs])

    def backward(self, y: Array) -> Array:
        pairs = enumerate(zip(self.stencils, self.spacing, strict=True))
        first, *rest = (apply_stencil(s.adjoint, y[k, ...]) * (1 / h) for k, (s, h) in pairs)
        return sum(rest, first)

    def _eigenvalues(self, length: int) -> np.ndarray:
        """Return the eigenvalues of D*D along one axis."""
        k = np.arange(length)
        angles = {
            "neumann": k / (2 * length),
            "dirichlet": (2 * k + 1) / (4 * length + 2),
            "periodic": k / length,
        }
        return 4 * np.sin(np.pi * angles[self.boundary]) ** 2

    def known_norm(self) -> Bound:
        pairs = zip(self.axes, self.spacing, strict=True)
        square = sum(self._eigenvalues(self.shape[axis]).max() / h**2 for axis, h in pairs)
        return Bound(math.sqrt(square) * (1 + CANCELLATION))

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        if not gram or (self.boundary, basis) not in (
            ("neumann", "cosine"),
            ("periodic", "fourier"),
        ):
            return None
        result = np.zeros(self.shape)
        for axis, h in zip(self.axes, self.spacing, strict=True):
            np.moveaxis(result, axis, -1)[...] += self._eigenvalues(self.shape[axis]) / h**2
        return result

    def absolute_sums(self) -> Sums:
        rows = [2 / h for h in self.spacing]
        return per_component(rows, self.shape), sum(rows)

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input

    @property
    def symbol(self) -> str:
        return "∇"

    @property
    def key(self) -> Hashable:
        return "gradient", self.shape, self.axes, self.spacing, self.boundary

    def __repr__(self) -> str:
        return f"Gradient({self.arguments})"

    @property
    def arguments(self) -> str:
        """The shape, and the options that differ from their defaults."""
        options = [str(self.shape)]
        if self.axes != tuple(range(len(self.shape))):
            options.append(f"axes={self.axes}")
        steps = ", ".join(f"{h:.6g}" for h in self.spacing)
        spacing = f"{self.spacing[0]:.6g}" if len(set(self.spacing)) == 1 else f"({steps})"
        if set(self.spacing) != {1.0}:
            options.append(f"spacing={spacing}")
        if self.boundary != "neumann":
            options.append(f"boundary={self.boundary!r}")
        return ", ".join(options)


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class SymmetrizedGradient(LinearMap):
    """v ↦ ½(∇v + ∇vᵀ) for a field v shaped like the result of `Gradient(shape)`.

    The components are ∂ᵢvᵢ for each axis, and then (∂ⱼvᵢ + ∂ᵢvⱼ)/√2 for i < j, so that `L21()`
    of the result sums Frobenius norms. ∂ⱼvᵢ is the forward difference of `Gradient`. ∂ᵢvᵢ is a
    backward difference, zero at both ends: the gradient of an affine image is mapped to zero.

    Args:
        shape: The shape of the image, not that of v.
        axes: The axes along which differences are taken; by default all.
        spacing: The distance between neighbours: a number, or one for each of `axes`.

    Raises:
        ValueError: `axes` are no distinct axes of the image, or `spacing` is not positive or has
            the wrong length.

    Examples:
        >>> import splitting as sp
        >>> sp.SymmetrizedGradient(5)(sp.Gradient(5)([0, 1, 4, 9, 16]))
        array([[0., 2., 2., 2., 0.]])
    """

    gradient: Gradient
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def __init__(self, shape: SpaceLike, *, axes: Axes = None, spacing: ArrayLike = 1.0) -> None:
        self.__attrs_init__(Gradient(shape, axes=axes, spacing=spacing))

    @property
    def domain(self) -> ArraySpace:
        return self.gradient.codomain

    @cached_property
    def codomain(self) -> ArraySpace:
        return ArraySpace((math.comb(len(self.gradient.axes) + 1, 2), *self.gradient.shape))

    @property
    def _rows(self) -> list[list[tuple[int, Stencil, float]]]:
        """For each component of the result: which components of v it takes, how, and how much."""
        axes, h, across = self.gradient.axes, self.gradient.spacing, self.gradient.stencils
        rows = [[(i, Stencil(axis, _INTERIOR), 1 / h[i])] for i, axis in enumerate(axes)]
        for pair in itertools.combinations(range(len(axes)), 2):
            rows.append([(i, across[j], math.sqrt(0.5) / h[j]) for i, j in (pair, pair[::-1])])
        return rows

    def forward(self, x: Array) -> Array:
        return _stack_sums([[apply_stencil(s, x[i, ...]) * c for i, s, c in r] for r in self._rows])

    def backward(self, y: Array) -> Array:
        columns: list[list[Array]] = [[] for _ in self.gradient.axes]
        for k, row in enumerate(self._rows):
            for i, stencil, c in row:
                columns[i].append(apply_stencil(stencil.adjoint, y[k, ...]) * c)
        return _stack_sums(columns)

    def known_norm(self) -> Bound:
        # The symmetric part of ∇v is no larger than ∇v.
        return self.gradient.known_norm()

    def absolute_sums(self) -> Sums:
        rows = [sum(2 * c for _, _, c in row) for row in self._rows]
        columns = [0.0] * len(self.gradient.axes)
        for i, _, c in itertools.chain(*self._rows):
            columns[i] += 2 * c
        return per_component(rows, self.gradient.shape), per_component(columns, self.gradient.shape)

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input

    @property
    def symbol(self) -> str:
        return "E"

    @property
    def key(self) -> Hashable:
        return "symmetrized", self.gradient.key

    def __repr__(self) -> str:
        return f"SymmetrizedGradient({self.gradient.arguments})"


def _stack_sums(components: list[list[Array]]) -> Array:
    return namespace(components[0][0]).stack([sum(rest, first) for first, *rest in components])


def per_component(values: list[float], shape: Shape) -> Array:
    """Return one value for each leading component, as a number if they are all the same."""
    if len(set(values)) == 1:
        return values[0]
    return np.broadcast_to(np.reshape(values, (-1,) + (1,) * len(shape)), (len(values), *shape))


def as_axes(axes: Axes, ndim: int, name: str = "axes") -> tuple[int, ...]:
    """Return distinct axes counted from the front; None means all."""
    chosen = list(range(ndim)) if axes is None else np.atleast_1d(axes).tolist()
    valid = all(type(axis) is int and -ndim <= axis < ndim for axis in chosen)
    if not chosen or not valid or len({axis % ndim for axis in chosen}) != len(chosen):
        raise ValueError(
            f"`{name}` is {axes!r}, but it must name distinct axes of an array with {ndim} "
            f"dimension{'' if ndim == 1 else 's'}, from {-ndim} to {ndim - 1}. It is no size or "
            "radius; correct it, or leave it out."
        )
    return tuple(axis % ndim for axis in chosen)
