"""The arrays inside functions and operators, from which shapes and dtypes follow."""

import enum
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from spaces.arrays.backend import Array, Shape, is_complex, is_device_array, shape_of
from spaces.arrays.inputs import broadcasts_to
from spaces.arrays.opaque import NeedsArrays, opaque_space
from spaces.graph.primitives import inner
from spaces.trust import attributes

IF_MATRIX = "A plain array means one factor for each entry; wrap a matrix in `linear`."
_IF_COLUMNS = " A dense or sparse matrix acts on each column as `linear(A, axis=0)`."


class Role(enum.Enum):
    """What an array says about the unknown that it meets."""

    MEASUREMENT = enum.auto()  # It has the unknown's shape, and sets the precision.
    REMOTE = enum.auto()  # It sets the precision, but a map lies between it and the unknown.
    COMPANION = enum.auto()  # It has the unknown's shape.
    BROADCAST = enum.auto()  # It broadcasts to the unknown's shape.
    HINT = enum.auto()  # It may have any shape; the best guess if nothing else is known.
    INTERNAL = enum.auto()  # It says nothing about the shape.


class Datum(NamedTuple):
    """An array or number, with the name by which the user knows it."""

    name: str
    value: Array
    role: Role

    @property
    def shape(self) -> Shape:
        return shape_of(self.value)

    def require_entries(self) -> None:
        """Refuse an empty array, which suits only a term whose matrix has no rows."""
        if 0 in self.shape and self.role not in (Role.HINT, Role.INTERNAL):
            raise ValueError(f"{self.name} is empty (shape {self.shape}). Pass at least one entry.")

    def check_fits(self, shape: Shape, other: object) -> None:
        """Refuse an unknown of this shape, which `other` prints as, unless the datum fits it."""
        if self.shape in ((), shape) or self.role in (Role.REMOTE, Role.HINT, Role.INTERNAL):
            return
        self.require_entries()
        if (space := opaque_space(shape)) is not None:
            raise NeedsArrays(self.name, space)
        if not broadcasts_to(self.shape, shape):
            is_matrix = self.role is Role.BROADCAST and self.shape == (math.prod(shape),) * 2
            remedy = IF_MATRIX if is_matrix else "Reshape one of them."
            if len(shape) == 1 and self.shape[:-1] == shape and not is_matrix:
                remedy += _IF_COLUMNS
            raise ValueError(
                f"{self.name} has shape {self.shape}, but {other} has shape {shape}. {remedy}"
            )
        if self.role is not Role.BROADCAST:
            raise ValueError(
                f"{self.name} has shape {self.shape}, but {other} has shape {shape}. If "
                f"broadcasting is meant, say so with `np.broadcast_to(..., {shape})`."
            )


class Sizes(NamedTuple):
    """Norms that the data suggest for an operator's argument and value; 0 where there is none."""

    argument: float = 0.0
    value: float = 0.0

    def scaled(self, factor: float) -> "Sizes":
        """Return the sizes for `factor` times the operator."""
        return Sizes(self.argument, factor * self.value)

    @property
    def swapped(self) -> "Sizes":
        """The sizes for the inverse operator."""
        return Sizes(self.value, self.argument)


def smallest_known(values: Iterable[float]) -> float:
    """Return the smallest positive, finite value, or 0 if there is none."""
    return min((value for value in values if 0 < value < math.inf), default=0.0)


def smallest_sizes(sizes: Iterable[Sizes]) -> Sizes:
    """Return the most cautious of several suggestions."""
    return Sizes(*map(smallest_known, zip(*sizes, strict=True)))


def norm_over(value: Array, shape: Shape) -> float:
    """Return the 2-norm of a number or array after broadcasting it to `shape`."""
    if not shape_of(value):
        return abs(value) * math.sqrt(math.prod(shape))
    repeats = math.prod(shape) / math.prod(value.shape)
    return math.sqrt(float(inner(value, value)) * repeats)


def attribute_data(owner: object) -> Iterator[Datum]:
    """Yield the floating-point arrays among the attributes of a user's object."""
    for name, value in attributes(owner).items():
        is_float = isinstance(value, np.ndarray) and (value.dtype.kind == "f" or is_complex(value))
        if is_float or is_device_array(value):
            yield Datum(f"`{name}` of {type(owner).__name__}", value, Role.HINT)


def brief(value: Array) -> str:
    """Return a number, or the shape of an array, for printing."""
    shape = shape_of(value)
    return f"[{'×'.join(map(str, shape))}]" if shape else f"{value:.6g}"
