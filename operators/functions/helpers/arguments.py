"""Fields for the data of a function, checked when the function is made."""

import inspect
import operator
from typing import Any

import attrs
import numpy as np

from spaces.arrays.inputs import as_data, as_number, wrong_kind
from spaces.arrays.seal import seal


def data_field(name: str, default: object = attrs.NOTHING, **rules: bool) -> Any:
    """Return a field that holds a finite number or array; `rules` are those of `as_data`.

    The array may be empty, because the function may yet meet a matrix without rows.
    """

    def convert(value: object, owner: object) -> Any:
        data = as_data(value, name, allow_empty=True, **rules)
        seal(owner, f"`{name}` of {type(owner).__name__}", value, data)
        return data

    return attrs.field(default=default, converter=attrs.Converter(convert, takes_self=True))


def number_field(name: str, default: object = attrs.NOTHING, **bounds: float) -> Any:
    """Return a field that holds a finite number; `bounds` are those of `as_number`."""

    def convert(value: object) -> float:
        return as_number(value, name, **bounds)

    return attrs.field(default=default, converter=convert)


def axis_field(default: object) -> Any:
    """Return a field that holds an axis or a tuple of them."""

    def convert(axis: Any) -> Any:
        if axis is None:
            return None
        try:
            return tuple(map(operator.index, axis)) if np.ndim(axis) else operator.index(axis)
        except TypeError:
            raise TypeError(
                f"`axis` must be an integer or a tuple of them, not {wrong_kind(axis)}"
            ) from None

    return attrs.field(default=default, converter=convert)


def accepts(function: Any, count: int) -> bool:
    """Say whether `function` can be called with this many arguments, as far as one can tell."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # Compiled code may have no signature.
        pass
    return True
