"""Turn what users pass into clean floating-point arrays, numbers and shapes."""

import math
import numbers
import operator
import sys
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from spaces.arrays.backend import (
    Array,
    Backend,
    Shape,
    Symbolic,
    dtype_of,
    extremes,
    is_complex,
    is_device_array,
    is_sparse,
    largest_magnitude,
    shape_of,
)
from spaces.arrays.converted import converted, is_converted
from spaces.arrays.opaque import Opaque, opaque_space
from spaces.distributed.scattered import imported, is_distributed, layout_of

Axes: TypeAlias = int | Sequence[int] | None
# An array, or a tuple with an entry for each block. A vector of a user's own space passes too.
BlocksLike: TypeAlias = ArrayLike | tuple["BlocksLike | None", ...]


def as_array(value: Any, name: str, *, allow_empty: bool = False) -> Array:
    """Return `value` as a float32, float64 or complex array, without copying a clean one."""
    if isinstance(value, (Symbolic, Opaque)):
        return value.bare if isinstance(value, Symbolic) else value
    if not is_device_array(value):
        value = _as_numpy(value, name)
    dtype = dtype_of(value)
    if dtype.kind not in "biufc":
        raise TypeError(f"`{name}` must hold numbers, but its dtype is {dtype}.")
    if 0 in value.shape and not allow_empty:
        raise ValueError(f"`{name}` is empty (shape {value.shape}). Pass at least one entry.")
    if dtype.kind == "c":
        clean = np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    elif dtype.kind == "f":
        clean = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    else:
        clean = Backend.of(value).widest
    return value if dtype == clean else Backend.of(value).put(value, clean)


def _as_numpy(value: Any, name: str) -> Array:
    if type(value) is np.ndarray or layout_of(value):
        return value
    if is_distributed(value):
        return imported(value, name)
    if _hides_entries(value):
        raise ValueError(
            f"`{name}` is a masked array, and its hidden entries would be read as data. Fill them "
            f"(`{name}.filled(0)`) and give them zero weight, or leave them out with a mask map."
        )
    value = converted(value, name)
    if isinstance(value, (list, tuple)) and any(map(is_converted, value)):
        value = [converted(part, name) for part in value]
    if is_sparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is not a rectangular array of numbers: {error}") from None
    if array.dtype == object:
        raise TypeError(f"`{name}` must be an array of numbers, not {wrong_kind(value)}")
    return array


def wrong_kind(value: object) -> str:
    """Return the type of a wrong argument as the end of a sentence, with advice if it is a map."""
    is_map = callable(value) and hasattr(value, "H")
    advice = " For a function of a linear map write `g @ L`, as in `L1() @ L`." if is_map else ""
    return f"{type(value).__name__}.{advice}"


def _hides_entries(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_hides_entries(part) for part in value if not isinstance(part, (int, float)))
    # Without that module there are no masked arrays, and NumPy takes long to load it.
    return "numpy.ma" in sys.modules and bool(np.ma.is_masked(value))


def as_finite(
    value: object, name: str, *, allow_infinite: bool = False, allow_empty: bool = False
) -> Array:
    """Return `as_array(value)`, refusing NaN and, unless allowed, infinite entries."""
    if value is None and allow_infinite:
        raise TypeError(
            f"`{name}` is None. For no bound, pass `np.inf` or `-np.inf`, or leave it out."
        )
    array = as_array(value, name, allow_empty=allow_empty)
    largest = 0.0 if isinstance(array, Symbolic) else largest_magnitude(array)
    if math.isnan(largest) or (math.isinf(largest) and not allow_infinite):
        raise ValueError(
            f"`{name}` contains {'NaN' if math.isnan(largest) else 'infinite'} entries, which "
            "would spread through every iterate. Replace or remove them."
        )
    return array


def as_data(
    value: object,
    name: str,
    *,
    real: bool = False,
    allow_infinite: bool = False,
    allow_empty: bool = False,
) -> Array:
    """Return a finite array, or a Python number, which never changes an array's precision."""
    if type(value) is float and math.isfinite(value):
        return value
    array = as_finite(value, name, allow_infinite=allow_infinite, allow_empty=allow_empty)
    if real and is_complex(array):
        raise TypeError(f"`{name}` must be real, but it is complex. Pass its real part or modulus.")
    if array.shape == () and not isinstance(array, Symbolic):
        return complex(array) if is_complex(array) else float(array)
    return array


def as_positive(value: object, name: str, *, allow_empty: bool = False) -> Array:
    """Return a positive number or an array of positive entries."""
    data = as_data(value, name, real=True, allow_empty=allow_empty)
    if not isinstance(data, Symbolic) and (smallest := extremes(data)[0]) <= 0:
        found = "has the entry" if shape_of(data) else "is"
        raise ValueError(f"`{name}` must be positive, but it {found} {smallest:g}.")
    return data


def as_number(
    value: Any, name: str, *, above: float = -math.inf, at_least: float = -math.inf
) -> float:
    """Return a finite Python float within the given bounds."""
    value = converted(value, name)
    if not is_number(value):
        raise TypeError(f"`{name}` must be a real number, not {wrong_kind(value)}")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"`{name}` must be finite, but it is {number}.")
    if number <= above:
        bound = "positive" if above == 0 else f"greater than {above:g}"
        raise ValueError(f"`{name}` must be {bound}, but it is {number:g}.")
    if number < at_least:
        raise ValueError(f"`{name}` must be at least {at_least:g}, but it is {number:g}.")
    return number


def as_count(value: object, name: str, *, at_least: int = 0) -> int:
    """Return a whole number that is at least `at_least`; 1e4 is accepted."""
    number = as_number(value, name, at_least=at_least)
    if not number.is_integer():
        raise ValueError(f"`{name}` must be a whole number, but it is {number:g}.")
    return int(number)


def is_number(value: object) -> TypeGuard[float]:
    """Say whether `value` is a real scalar of Python, NumPy, JAX or PyTorch."""
    if is_converted(value):
        return shape_of(value) == () and is_number(converted(value, "a number"))
    if isinstance(value, np.ndarray):
        return value.shape == () and value.dtype.kind in "iuf"
    return isinstance(value, (float, numbers.Real))


def as_shape(value: Any, name: str = "shape") -> Shape:
    """Return a tuple of positive Python integers."""
    if isinstance(value, tuple) and opaque_space(value) is not None:
        return value
    try:
        sides = value if isinstance(value, tuple) or np.ndim(value) else (value,)
        shape = tuple(map(operator.index, sides))
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be an integer or a tuple of integers, such as `image.shape`, "
            f"not {type(value).__name__}."
        ) from None
    if shape and min(shape) < 1:
        raise ValueError(f"`{name}` is {shape}, but every side must be at least 1.")
    return shape


def broadcasts_to(small: Shape, shape: Shape) -> bool:
    """Say whether an array of shape `small` can stand for one of shape `shape`."""
    if opaque_space(small) is not None or opaque_space(shape) is not None:
        return small in ((), shape)
    pairs = zip(reversed(small), reversed(shape), strict=False)
    return len(small) <= len(shape) and all(m in (1, n) for m, n in pairs)
