"""To and from the `DistributedArray` of pylops-mpi."""

from typing import Any

import numpy as np

from spaces.distributed.scattered import Scattered
from spaces.distributed.team import Ranks


def exported(array: object, team: Ranks) -> Any:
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
