"""Matrices without rows, as a program makes when it has no constraints of one kind."""

import attrs

from operators.maps.base import Combination, LinearMap
from spaces import ArraySpace
from spaces.arrays.backend import Shape, shape_of
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class NoEntries(ArraySpace):
    """Empty arrays. Maps may end here, but no block of an iteration does."""

    shape: Shape = (0,)


def has_no_rows(op: object) -> bool:
    """Say whether `op` is a matrix or an operator with columns, but without rows."""
    shape = () if isinstance(op, (type, LinearMap)) else shape_of(op)
    return len(shape) == 2 and shape[0] == 0 and shape[1] > 0


def without_rows(op: object, domain: ArraySpace | None, axis: int | None) -> LinearMap:
    """Return such an `op` as the zero map into `NoEntries`, for the arguments of `linear`."""
    columns = shape_of(op)[1]
    if axis is None:
        domain = domain or ArraySpace(getattr(op, "dims", columns))
        fits = domain.size == columns
    else:
        fits = domain is None or domain.shape[axis:][:1] == (columns,)
    if not fits:
        raise ValueError(f"`domain` is {domain!r}, but `op` has {columns} columns.")
    return Combination({}, domain, NoEntries())
