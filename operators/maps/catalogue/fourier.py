"""The Fourier transform, and multiplication by a spectrum in the Fourier or cosine basis."""

from collections.abc import Hashable
from typing import Any, ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound
from operators.maps.base import Chain, LinearMap
from operators.maps.catalogue.differences import as_axes
from operators.maps.scalings import Diagonal
from spaces import ArraySpace
from spaces.arrays.backend import (
    Array,
    Backend,
    Shape,
    dtype_of,
    floating,
    is_complex,
    namespace,
    to_host,
)
from spaces.arrays.inputs import Axes, as_shape
from spaces.distributed.layout import NeedsWholeArray
from spaces.distributed.scattered import Scattered
from spaces.graph.routine import Author
from spaces.space import SpaceLike
from spaces.threads import thread_count
from spaces.trust import built_in

# Below this size, starting threads costs more than the transform.
_THREADED_SIZE = 2**16


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class FFT(LinearMap):
    """The unitary discrete Fourier transform, with frequencies in NumPy's order.

    It makes the unknown complex. To keep that real, write
    `linear(FFT(shape), domain=ArraySpace(shape))`.

    Args:
        shape: The shape of x, and of the result.
        axes: The axes to transform; by default all.

    Raises:
        ValueError: `axes` are no distinct axes of x.

    Examples:
        >>> import splitting as sp
        >>> sp.FFT(4)([1, 1, 1, 1]).real
        array([2., 0., 0., 0.])
    """

    shape: Shape
    axes: tuple[int, ...]
    author: ClassVar[Author] = Author.LIBRARY

    def __init__(self, shape: SpaceLike, *, axes: Axes = None) -> None:
        shape = as_shape(shape)
        self.__attrs_init__(shape, tuple(sorted(as_axes(axes, len(shape)))))

    @property
    def domain(self) -> ArraySpace:
        return ArraySpace(self.shape)

    codomain = domain

    def forward(self, x: Array) -> Array:
        fft, options = fft_module(x)
        return fft.fftn(_as_complex(x), axes=self.axes, norm="ortho", **options)

    def backward(self, y: Array) -> Array:
        fft, options = fft_module(y)
        return fft.ifftn(_as_complex(y), axes=self.axes, norm="ortho", **options)

    def known_norm(self) -> Bound:
        return Bound(1.0)

    def gram_scale(self, adjoint: bool) -> float:
        return 1.0

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        return 1.0 if gram else None

    def conjugated_spectrum(self, middle: Chain, basis: str) -> Array | None:
        if not middle:
            return 1.0
        if basis != "fourier" or not all(isinstance(atom, Diagonal) for atom in middle):
            return None
        product = np.ones(self.shape)
        for atom in middle:
            product = product * to_host(atom.entries)  # type: ignore[attr-defined]
        # Along the other axes the factors meet entries, not frequencies, and must be constant.
        first = tuple(slice(None if axis in self.axes else 1) for axis in range(product.ndim))
        return product if np.all(product == product[first]) else None

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return True

    @property
    def symbol(self) -> str:
        return "F"

    @property
    def key(self) -> Hashable:
        return "fft", self.shape, self.axes

    def __repr__(self) -> str:
        axes = f", axes={self.axes}" if len(self.axes) < len(self.shape) else ""
        return f"FFT({self.shape}{axes})"


def _as_complex(x: Array) -> Array:
    return x if is_complex(x) else Backend.of(x).put(x, floating(dtype_of(x), True))


def fft_module(x: Array) -> tuple[Any, dict[str, Any]]:
    """Return the module that transforms `x`, and the options to call it with."""
    if isinstance(x, Scattered):  # SciPy may replace the refusal with an error of its own.
        raise NeedsWholeArray("a Fourier transform")
    xp = namespace(x)
    if xp.__name__ != "numpy":
        return xp.fft, {}
    import scipy.fft

    return scipy.fft, {"workers": thread_count() if x.size >= _THREADED_SIZE else 1}


@built_in
@attrs.frozen(eq=False)
class Multiplier:
    """x ↦ ifftn(spectrum · fftn(x)) over `axes`, with x padded by zeros to the spectrum's sides.

    A `real` map keeps real input real, at half the cost.
    """

    spectrum: np.ndarray
    axes: tuple[int, ...]
    real: bool
    _factors: dict[Hashable, Array] = attrs.field(factory=dict, init=False)

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply by the spectrum, or by its conjugate."""
        fft, options = fft_module(x)
        halved = self.real and not is_complex(x)
        axes, sides = self.axes, [self.spectrum.shape[axis] for axis in self.axes]
        transform, x = (fft.rfftn, x) if halved else (fft.fftn, _as_complex(x))
        x = transform(x, s=sides, axes=axes, **options)
        x *= self._factor(x, halved, adjoint)
        if isinstance(x, np.ndarray):
            options["overwrite_x"] = True
        if not halved:
            return fft.ifftn(x, axes=axes, **options)
        # In two steps, because `irfftn` would first copy its input.
        x = fft.ifftn(x, axes=axes[:-1], **options) if axes[:-1] else x
        return fft.irfft(x, n=sides[-1], axis=axes[-1], **options)

    def _factor(self, x: Array, halved: bool, adjoint: bool) -> Array:
        """Return the part of the spectrum that `x` needs, contiguous and on its device."""
        backend, dtype = Backend.of(x), dtype_of(x)
        key = backend, dtype, halved, adjoint
        if key not in self._factors:
            part = self.spectrum[tuple(map(slice, x.shape))]
            self._factors[key] = backend.put(part.conj() if adjoint else part, dtype)
        return self._factors[key]


def cosine_multiply(x: Array, spectrum: Array) -> Array:
    """Return idctn(spectrum · dctn(x)) for a NumPy array."""
    fft, options = fft_module(x)
    return fft.idctn(fft.dctn(x, **options) * spectrum, overwrite_x=True, **options)
