"""Convolution with a fixed kernel."""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.bounds import Bound
from operators.foundation.data import Datum, Role, brief
from operators.maps.base import LinearMap, Sums
from operators.maps.catalogue.differences import as_axes
from operators.maps.catalogue.filters import Filter, short_filter
from operators.maps.catalogue.fourier import Multiplier
from spaces import ArraySpace
from spaces.arrays.backend import Array, Shape, copy, floating, is_complex, namespace, to_host
from spaces.arrays.inputs import Axes, as_finite, as_shape
from spaces.arrays.seal import seal
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from spaces.graph.routine import Author
from spaces.space import SpaceLike
from spaces.trust import built_in

_BOUNDARIES = ("periodic", "zero", "reflect")
_ROUNDING = 1e-14  # Of a transform, relative to its largest entry.
# Smaller arrays are seldom fused, and then one pair of FFTs costs less than a call for each tap.
_SMALLEST_STENCIL_GRID = 2**15
_MOST_COLOURS = 4


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class Convolution(LinearMap):
    """Convolution with a fixed kernel, such as a blur.

    (Kx)[i] = Σₖ kernel[k] · x[i − k + c], with the centre c at `kernel.shape // 2`.

    Args:
        kernel: The kernel, real or complex.
        shape: The shape of x, and of the result.
        axes: The axis of x for each axis of the kernel. Along the others, as for a stack of
            images or for colours, nothing mixes. It may be left out if the kernel has as many axes
            as x, and if `shape` is plainly a stack: square images along the last axes, or at most
            four images of any shape.
        boundary: Beyond its edges x starts again ("periodic"), is zero ("zero"), or is mirrored
            so that the edge entry appears twice ("reflect").

    Raises:
        ValueError: `kernel` is not finite, `boundary` is unknown, or `axes` is needed or does not
            fit the kernel.

    Examples:
        >>> import splitting as sp
        >>> sp.Convolution([1, 2, 3], 5)([0, 0, 1, 0, 0]).round(12) + 0
        array([0., 1., 2., 3., 0.])
        >>> sp.Convolution([1, 1], (2, 3), axes=1)([[1, 2, 4], [0, 0, 1]]).round(12) + 0
        array([[3., 6., 5.],
               [0., 1., 1.]])
    """

    kernel: Array
    shape: Shape
    boundary: str
    _weights: np.ndarray  # The kernel on the host, in double precision.
    author: ClassVar[Author] = Author.LIBRARY

    def __init__(
        self, kernel: ArrayLike, shape: SpaceLike, *, axes: Axes = None, boundary: str = "periodic"
    ) -> None:
        given, kernel, shape = kernel, as_finite(kernel, "kernel"), as_shape(shape)
        kernel = _with_all_axes(kernel, shape, axes)
        if not isinstance(boundary, str) or boundary not in _BOUNDARIES:
            raise ValueError(f"`boundary` is {boundary!r}. Choose one of {', '.join(_BOUNDARIES)}.")
        weights = to_host(kernel).astype(floating(np.dtype(float), is_complex(kernel)))
        self.__attrs_init__(kernel, shape, boundary, weights)
        seal(self, "`kernel` of Convolution", given, weights)

    @property
    def domain(self) -> ArraySpace:
        return ArraySpace(self.shape)

    codomain = domain

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        taps = self._filter(x)
        return super().apply(x, adjoint) if taps is None else taps.apply(x, adjoint)

    def apply_gram(self, x: Array) -> Array:
        if self.boundary != "periodic" or isinstance(x, Node):
            return super().apply_gram(x)
        return self._gram.apply(x)

    def _filter(self, x: Array) -> Filter | None:
        """Return the kernel as stencils, if `x` is symbolic and that is faster than FFTs."""
        if not isinstance(x, Node) or self.boundary == "reflect":
            return None
        if not (x.graph.backend.is_host or x.graph.backend.is_cuda):  # No kernels would fuse them.
            return None
        fits = all(k <= n for k, n in zip(self._weights.shape, self.shape, strict=True))
        if not fits or x.size < _SMALLEST_STENCIL_GRID or is_complex(self._weights):
            return None
        return short_filter(self._weights, self.boundary == "periodic", x.graph.real)

    def forward(self, x: Array) -> Array:
        if self.boundary == "reflect":
            for axis in self._axes:
                pieces = [_take(x, axis, source, flip) for _, source, flip in self._mirror(axis)]
                x = namespace(x).concat(pieces, axis=axis)
        return self._multiplier.apply(x)[tuple(map(slice, self.shape))]

    def backward(self, y: Array) -> Array:
        x = self._multiplier.apply(y, adjoint=True)
        if self.boundary != "reflect":
            return x[tuple(map(slice, self.shape))]
        for axis in self._axes:
            before = self._margins(axis)[0]
            inside = slice(before, before + self.shape[axis])
            folded = copy(_take(x, axis, inside, flip=False))
            for target, source, flip in self._mirror(axis):
                if target != inside:
                    folded[(*[slice(None)] * axis, source, ...)] += _take(x, axis, target, flip)
            x = folded
        return x

    @cached_property
    def _axes(self) -> tuple[int, ...]:
        """The axes to transform: at least one, and none along which entries stay apart."""
        return tuple(axis for axis, k in enumerate(self._weights.shape) if k > 1) or (0,)

    def _margins(self, axis: int) -> tuple[int, int]:
        """Return how far the kernel reaches before the first entry and after the last."""
        length = self._weights.shape[axis]
        return (length - 1) // 2, length // 2

    def _mirror(self, axis: int) -> Iterator[tuple[slice, slice, bool]]:
        """Yield each run of the extended axis, the run of x that it holds, and if reversed."""
        n, (before, after) = self.shape[axis], self._margins(axis)
        for tile in range(-before // n, (n + after - 1) // n + 1):
            start, stop = max(-before - tile * n, 0), min(n + after - tile * n, n)
            source = slice(n - stop, n - start) if tile % 2 else slice(start, stop)
            yield slice(before + tile * n + start, before + tile * n + stop), source, bool(tile % 2)

    @cached_property
    def _multiplier(self) -> Multiplier:
        """The periodic convolution, on a grid so large that other boundaries do not wrap."""
        import scipy.fft

        sides, places = [], []
        for axis, (k, n) in enumerate(zip(self._weights.shape, self.shape, strict=True)):
            before, after = self._margins(axis)
            shift = before if self.boundary == "reflect" else 0
            if self.boundary != "periodic":
                n = scipy.fft.next_fast_len(n + shift + after, real=True)
            sides.append(n if axis in self._axes else 1)
            places.append((np.arange(k) - k // 2 - shift) % n)
        padded = np.zeros(sides, self._weights.dtype)
        np.add.at(padded, np.ix_(*places), self._weights)
        return Multiplier(scipy.fft.fftn(padded), self._axes, not is_complex(padded))

    @cached_property
    def _gram(self) -> Multiplier:
        return attrs.evolve(self._multiplier, spectrum=np.abs(self._multiplier.spectrum) ** 2)

    @cached_property
    def _eigenvalues(self) -> np.ndarray | None:
        """In the Fourier basis if periodic; in the cosine basis if mirrored and symmetric."""
        if self.boundary != "reflect":
            return self._multiplier.spectrum if self.boundary == "periodic" else None
        values = np.pad(self._weights, [(0, 1 - k % 2) for k in self._weights.shape])
        if any(np.any(values != np.flip(values, axis)) for axis in range(values.ndim)):
            return None
        for k, n in zip(values.shape, self.shape, strict=True):
            angles = np.outer(np.arange(k) - k // 2, np.arange(n if k > 1 else 1)) * (np.pi / n)
            values = np.tensordot(values, np.cos(angles), (0, 0))
        return values

    def known_norm(self) -> Bound | None:
        # With zero edges the map is a corner of the periodic one on the larger grid.
        values = self._multiplier.spectrum if self.boundary == "zero" else self._eigenvalues
        return None if values is None else Bound(np.abs(values).max() * (1 + _ROUNDING))

    def lower_bound(self) -> float:
        if self._eigenvalues is None:
            return 0.0
        magnitudes = np.abs(self._eigenvalues)
        return max(float(magnitudes.min() - _ROUNDING * magnitudes.max()), 0.0)

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        own = "fourier" if self.boundary == "periodic" else "cosine"
        if basis != own or self._eigenvalues is None:
            return None
        values = np.abs(self._eigenvalues) ** 2 if gram else self._eigenvalues
        return np.broadcast_to(values, self.shape)

    def absolute_sums(self) -> Sums:
        magnitudes = np.abs(self._weights)
        mass = math.fsum(magnitudes.flat)
        if self.boundary != "reflect":
            return mass, mass
        absolute = Convolution(magnitudes, self.shape, boundary="reflect")
        return mass, absolute.backward(np.ones(self.shape)) + _ROUNDING * mass

    def data(self) -> Iterable[Datum]:
        return [Datum("`kernel` of Convolution", self.kernel, Role.INTERNAL)]

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input or is_complex(self.kernel)

    @property
    def symbol(self) -> str:
        return "K"

    @cached_property
    def key(self) -> Hashable:
        weights = self._weights
        return "convolution", self.shape, self.boundary, weights.shape, weights.tobytes()

    def __repr__(self) -> str:
        boundary = f", boundary={self.boundary!r}" if self.boundary != "periodic" else ""
        return f"Convolution({brief(self.kernel)}, {self.shape}{boundary})"


def _with_all_axes(kernel: Array, shape: Shape, axes: Axes) -> Array:
    """Return the kernel with an axis for each of `shape`, of length 1 where it does not act."""
    if not 0 < kernel.ndim <= len(shape):
        raise ValueError(
            f"`kernel` has {kernel.ndim} axes, but `shape` {shape} has {len(shape)}. It needs at "
            "least one, and no more than `shape`."
        )
    if axes is None and kernel.ndim == len(shape):
        return kernel
    chosen = _image_axes(kernel.ndim, shape) if axes is None else as_axes(axes, len(shape))
    if len(chosen) != kernel.ndim:
        raise ValueError(f"`axes` is {axes!r}, but `kernel` has {kernel.ndim}. Name one for each.")
    xp, sides = namespace(kernel), dict(zip(chosen, kernel.shape, strict=True))
    in_order = xp.permute_dims(kernel, tuple(np.argsort(chosen).tolist()))
    return xp.reshape(in_order, tuple(sides.get(axis, 1) for axis in range(len(shape))))


def _image_axes(count: int, shape: Shape) -> tuple[int, ...]:
    """Return the last axes if `shape` is plainly a stack of images, and not one of many bands."""
    first, last = tuple(range(count)), tuple(range(len(shape) - count, len(shape)))
    stack, image = shape[:-count], shape[-count:]
    is_square = len(set(image)) == 1 and image[0] not in stack
    is_short = max(stack) <= _MOST_COLOURS
    if count > 1 and min(image) > _MOST_COLOURS and (is_square or is_short):
        return last
    raise ValueError(
        f"`kernel` has {count} axes, but `shape` {shape} has {len(shape)}, and does not show which "
        f"are meant. Pass `axes={last}` if the images are stacked along the front, or "
        f"`axes={first}` if colours or bands come last."
    )


def _take(x: Array, axis: int, run: slice, flip: bool) -> Array:
    part = x[(*[slice(None)] * axis, run, ...)]
    return namespace(x).flip(part, axis=axis) if flip else part
