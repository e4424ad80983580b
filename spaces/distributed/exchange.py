"""To and from the `DistributedArray` of pylops-mpi."""

import zlib
from typing import Any

import numpy as np

from spaces.distributed.layout import Layout
from spaces.distributed.scattered import Repeated, Scattered
from spaces.distributed.team import Ranks


def is_distributed(value: object) -> bool:
    """Say whether `value` is a `DistributedArray`, or a stack of them."""
    return hasattr(value, "global_shape") and hasattr(value, "base_comm")


def checksum(array: np.ndarray) -> int:
    """Return a number that tells whether two ranks hold the same entries."""
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def imported(value: Any, name: str) -> Any:
    """Return a view of a `DistributedArray`. The parts of a stack go along a new first axis."""
    if hasattr(value, "distarrays"):
        parts = [imported(part, name) for part in value.distarrays]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"The parts of `{name}` differ in shape. Pass them one by one.")
        return np.stack(parts)
    layout, local = read_layout(value, name), value.local_array
    if layout.is_scattered:
        dtype = np.result_type(*layout.team.gather(local.dtype))
        return Scattered(local.astype(dtype, copy=False), layout)
    layout.team.require_same(
        {f"the entries of `{name}`, which is broadcast": checksum(local)},
        "Fill it with `array[:] = values`, which sends rank 0's values to all.",
    )
    return Repeated.of(local, layout)


def read_layout(array: Any, name: str) -> Layout:
    """Return the layout of a `DistributedArray`, refusing those that cannot be used."""
    team = Ranks.of(array.base_comm)
    shape, scattered = tuple(map(int, array.global_shape)), array.partition.name == "SCATTER"
    axis = array.axis % len(shape) - len(shape)
    facts = shape, scattered and axis, array.engine, array.mask is not None
    team.require_same({f"the shape or partition of `{name}`": facts}, "Make it alike on all.")
    if array.engine != "numpy" or array.mask is not None:
        raise TypeError(
            f"`{name}` is on a GPU or has a `mask`. Under MPI, pass NumPy arrays without a mask."
        )
    if not scattered:
        return Layout(team)
    counts = team.gather(array.local_shape[axis])
    if 0 in counts:
        raise ValueError(f"Rank {counts.index(0)} holds no entry of `{name}`. Use fewer ranks.")
    return Layout.of(team, axis, counts)


def exported(array: Any, team: Ranks) -> Any:
    """Return a `DistributedArray` on the memory of `array`, broadcast unless that is scattered."""
    from pylops_mpi import DistributedArray, Partition

    if not isinstance(array, Scattered):
        plain = np.asarray(array)
        if not plain.ndim:
            return plain
        return DistributedArray(
            plain.shape, team.base, partition=Partition.BROADCAST, local_array=plain
        )
    shapes = [array.layout.local_shape(array.shape, rank) for rank in range(team.size)]
    axis = array.ndim + array.layout.axis
    team.any()  # The constructor communicates.
    return DistributedArray(
        array.shape, team.base, axis=axis, local_array=array.local, local_shapes=shapes
    )


def returned(result: Any, argument: Any) -> Any:
    """Return the result of a user's call as a `DistributedArray`, if it or `argument` is one."""
    if isinstance(result, Scattered) and not isinstance(argument, Scattered):
        return exported(result, result.layout.team)
    return exported(result, Ranks.of(argument.base_comm)) if is_distributed(argument) else result
