"""Which library and device an array belongs to."""

import contextlib
import functools
import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard, Union, runtime_checkable

import attrs
import numpy as np

from spaces.arrays.converted import converted, is_converted
from spaces.arrays.opaque import Opaque, OpaqueAxis
from spaces.distributed.scattered import Scattered

if TYPE_CHECKING:
    from scipy.sparse import sparray

# NumPy's, CuPy's, symbolic and distributed arrays, and plain numbers, have no type in common.
Array: TypeAlias = Any
Namespace: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
Stored: TypeAlias = Union[np.ndarray, "sparray"]  # A dense or sparse matrix.

_ON_HOST = (np.ndarray, np.generic, float, int, complex, Scattered, Opaque)
_PIECE = 2**17
_NO_CONTEXT = contextlib.nullcontext()


@runtime_checkable
class Shaped(Protocol):
    """An array or a matrix of any library, or a NumPy scalar."""

    @property
    def shape(self) -> Sequence[int]: ...


class Symbolic:
    """An array without entries, on which formulas leave a trace."""

    __slots__ = ()

    def __array_namespace__(self) -> Namespace:
        raise NotImplementedError

    @property
    def bare(self) -> "Symbolic":
        """The array as the library computes with it, without what makes it convenient for users."""
        return self

    def lifted(self, data: Array) -> "Symbolic":
        """Return a number or an array of data as a symbolic array beside this one."""
        raise NotImplementedError


def is_device_array(value: object) -> bool:
    """Say whether `value` is an array that a library other than NumPy must compute with."""
    if isinstance(value, (*_ON_HOST, Symbolic)) or is_converted(value):
        return False
    kind = type(value)  # A class such as `np.float64` has these attributes too, but is no array.
    return hasattr(kind, "__array_namespace__") or hasattr(kind, "__cuda_array_interface__")


def namespace(value: Array) -> Namespace:
    """Return the array namespace that computes with `value`: NumPy, CuPy or the tracer."""
    if isinstance(value, _ON_HOST):
        return np
    if isinstance(value, Symbolic):
        return value.__array_namespace__()
    if is_converted(value):
        return np
    import array_api_compat

    return array_api_compat.array_namespace(value)


def dtype_of(value: Array) -> np.dtype:
    """Return the dtype of an array of any library, or of a number, as NumPy names it."""
    dtype = getattr(value, "dtype", None)
    if dtype is None:
        return np.dtype(type(value))
    if isinstance(dtype, np.dtype):
        return dtype
    if is_converted(value):
        return converted(value).dtype
    return np.dtype(str(dtype).rpartition(".")[2])


def shape_of(value: Array) -> Shape:
    """Return the shape of an array of any library; a number has shape ()."""
    return tuple(getattr(value, "shape", ()))


def is_complex(value: Array) -> bool:
    """Say whether an array or number has a complex type."""
    return dtype_of(value).kind == "c"


@functools.cache
def floating(precision: np.dtype, complex_valued: bool) -> np.dtype:
    """Return the real or complex dtype that is as precise as `precision`."""
    real = np.finfo(precision).dtype
    return np.result_type(real, np.complex64) if complex_valued else real


@attrs.frozen
class Backend:
    """An array library together with one of its devices."""

    xp: Namespace = np
    device: Any = attrs.field(default="cpu", eq=str)

    @staticmethod
    def of(value: Array) -> "Backend":
        """Return where `value` lives."""
        return Backend(namespace(value), value.device) if is_device_array(value) else HOST

    @property
    def is_host(self) -> bool:
        """Whether arrays are NumPy's."""
        return self.xp is np

    @property
    def is_cuda(self) -> bool:
        """Whether arrays are CuPy's."""
        return "cupy" in self.xp.__name__

    @property
    def widest(self) -> np.dtype:
        """The most precise real dtype on the device, in which long sums are taken."""
        if self.is_host:
            return np.dtype(np.float64)
        return _widest_on(self)

    def selected(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context in which this device is current, as CuPy needs with several GPUs."""
        is_context = isinstance(self.device, contextlib.AbstractContextManager)
        return self.device if is_context else _NO_CONTEXT

    def native(self, dtype: np.dtype) -> Any:
        """Return this library's object for a NumPy dtype."""
        return dtype if self.is_host else getattr(self.xp, dtype.name)

    def zeros(self, shape: Shape, dtype: np.dtype) -> Array:
        """Return a new contiguous array of zeros."""
        if shape and isinstance(axis := shape[0], OpaqueAxis):
            return Opaque(axis, axis.space.zeros())
        with self.selected():
            return self.xp.zeros(shape, dtype=self.native(dtype), device=self.device)

    def put(self, value: Array, dtype: np.dtype) -> Array:
        """Return `value` on this device with `dtype`, copied only if it has to be."""
        if is_device_array(value):
            with self.selected():
                return self.xp.astype(value, self.native(dtype), copy=False)
        if isinstance(value, Opaque):
            return value
        if isinstance(value, Scattered):
            return value.astype(dtype, copy=False)
        on_host = np.asarray(converted(value), dtype=dtype, order="C")
        return on_host if self.is_host else self.xp.asarray(on_host, device=self.device)

    def __reduce__(self) -> tuple[Any, ...]:
        return _named_backend, (self.xp.__name__, self.device)  # A module cannot be pickled.

    def __str__(self) -> str:
        return f"{self.xp.__name__.rpartition('.')[2]} on {self.device}"


HOST = Backend()


def _named_backend(library: str, device: object) -> Backend:
    return Backend(importlib.import_module(library), device)


@functools.cache
def _widest_on(backend: Backend) -> np.dtype:
    offered = backend.xp.__array_namespace_info__().dtypes(device=backend.device)
    return np.dtype(np.float64 if "float64" in offered else np.float32)


def to_host(value: Array) -> Array:
    """Return a NumPy array with the entries of `value`; for set-up, never for an iteration.

    An array that is scattered over MPI ranks stays so.
    """
    if not is_device_array(value):
        return value if isinstance(value, Scattered) else np.asarray(converted(value))
    if hasattr(value, "get"):
        return value.get()
    default = namespace(value).__array_namespace_info__().default_device()
    return np.from_dlpack(value.to_device(default))


def like(data: Array, x: Array) -> Array:
    """Return `data` on the device and in the precision of `x`, real or complex as it was."""
    if isinstance(data, (float, int, complex)) or isinstance(x, Symbolic):
        return data
    return Backend.of(x).put(data, floating(dtype_of(x), is_complex(data)))


def operand(data: Array, x: Array) -> Array:
    """Return `data` ready for arithmetic with `x`: symbolic if `x` is, else on its device."""
    return x.lifted(data) if isinstance(x, Symbolic) and shape_of(data) else like(data, x)


def copy(value: Array) -> Array:
    """Return a new array with the entries of `value`."""
    if isinstance(value, (np.ndarray, Scattered, Opaque)):
        return value.copy()
    backend = Backend.of(value)
    with backend.selected():
        return backend.xp.asarray(converted(value), copy=True)


def extremes(value: Array) -> tuple[float, float]:
    """Return the smallest and largest entry of a real array or number; ∞ and −∞ if it is empty."""
    if isinstance(value, (float, int)):
        return float(value), float(value)
    if 0 in shape_of(value):
        return np.inf, -np.inf
    if type(value) is np.ndarray:
        return float(value.min()), float(value.max())
    backend = Backend.of(value)
    with backend.selected():
        return float(backend.xp.min(value)), float(backend.xp.max(value))


def largest_magnitude(value: Array) -> float:
    """Return max |value|, or NaN if an entry is NaN. For a vector without entries it is the norm."""
    if isinstance(value, Opaque):
        return float(value.space.norm(value.held))
    if isinstance(value, Scattered):
        return value.layout.team.largest([largest_magnitude(value.local)])[0]
    if isinstance(value, np.ndarray) and value.size > _PIECE and value.flags.c_contiguous:
        # Piece by piece, memory is read once and no large array of moduli is made.
        flat = value.reshape(-1)
        pieces = (flat[start : start + _PIECE] for start in range(0, flat.size, _PIECE))
        return float(np.max([largest_magnitude(piece) for piece in pieces]))
    low, high = extremes(abs(value) if is_complex(value) else value)
    return 0.0 if low > high else max(-low, high)


@attrs.frozen(eq=False)
class Resident:
    """Data that is converted once for each device and precision that it meets."""

    data: Array
    _copies: dict[tuple[Backend, np.dtype], Array] = attrs.field(factory=dict, init=False)

    def like(self, x: Array) -> Array:
        """Return the data on the device and in the precision of `x`."""
        key = Backend.of(x), dtype_of(x)
        if key not in self._copies:
            self._copies[key] = like(self.data, x)
        return self._copies[key]


def is_sparse(value: object) -> TypeGuard["sparray"]:
    """Say whether `value` is a sparse matrix of SciPy or CuPy, without importing either."""
    return hasattr(value, "tocsr")


def stored_values(matrix: Array) -> Array:
    """Return the `data` of a sparse matrix; None for the one format that is a dict."""
    return None if isinstance(matrix, dict) else matrix.data


def has_matvec(value: object) -> bool:
    """Say whether `value` is an operator of SciPy, PyLops or pylops-mpi."""
    return hasattr(value, "matvec")
