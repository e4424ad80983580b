"""Which entries of an array each rank holds, and how they move between ranks."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from spaces.distributed.team import Ranks
from spaces.trust import built_in

Shape = tuple[int, ...]


class NeedsWholeArray(TypeError):
    """An operation couples entries that lie on different ranks."""

    def __init__(self, operation: str) -> None:
        super().__init__(operation)
        self.culprit: str | None = None

    def blame(self, name: str) -> None:
        """Name the function or map that asked for the operation, unless one inside it did."""
        self.culprit = self.culprit or name

    def __str__(self) -> str:
        return (
            f"Cannot run {self.culprit or 'this'} on an array that is scattered over MPI ranks: it "
            f"uses {self.args[0]}, which needs the whole array. Make that array "
            "`Partition.BROADCAST`, or use a pylops-mpi operator or a separable function."
        )


@built_in
@attrs.frozen
class Layout:
    """Rank r holds the entries from `edges[r]` up to `edges[r + 1]` along `axis`.

    The axis counts from the end, so that broadcasting keeps it. Without edges, every rank holds
    all entries.
    """

    team: Ranks
    axis: int = 0
    edges: tuple[int, ...] = ()

    @staticmethod
    def of(team: Ranks, axis: int, counts: Iterable[int]) -> "Layout":
        """Return the layout in which the ranks hold these lengths of `axis`."""
        return Layout(team, axis, tuple(itertools.accumulate(map(int, counts), initial=0)))

    @staticmethod
    def even(team: Ranks, shape: Shape, axis: int) -> "Layout":
        """Return the split that pylops-mpi makes by default."""
        if shape[axis] < team.size:
            raise ValueError(
                f"Cannot split the {shape[axis]} rows of shape {shape} over {team.size} ranks. "
                "Use fewer ranks."
            )
        share, rest = divmod(shape[axis], team.size)
        return Layout.of(team, axis, (share + (rank < rest) for rank in range(team.size)))

    @property
    def is_scattered(self) -> bool:
        return bool(self.edges)

    def spans(self, shape: Shape) -> bool:
        """Say whether an array of this shape has the axis that is split, at its full length."""
        return self.is_scattered and len(shape) >= -self.axis and shape[self.axis] == self.edges[-1]

    def local_shape(self, shape: Shape, rank: int | None = None) -> Shape:
        """Return the shape of what a rank, by default this one, holds of an array."""
        if not self.spans(shape):
            return shape
        rank, sides = self.team.rank if rank is None else rank, list(shape)
        sides[self.axis] = self.edges[rank + 1] - self.edges[rank]
        return tuple(sides)

    def rows(self, start: int, stop: int) -> tuple[Any, ...]:
        """Return the index of a stretch along the split axis."""
        return (..., slice(start, stop), *[slice(None)] * (-self.axis - 1))

    def cut(self, whole: Any) -> Any:
        """Return this rank's part of an array that every rank has."""
        if not self.spans(np.shape(whole)):
            return whole
        return np.asarray(whole)[self.rows(*self.edges[self.team.rank : self.team.rank + 2])]

    def without(self, axes: Iterable[int], ndim: int) -> "Layout":
        """Return the layout once other axes than the split one are removed."""
        return attrs.evolve(self, axis=self.axis + sum(a > ndim + self.axis for a in axes))

    def with_new(self, axis: int, ndim: int) -> "Layout":
        """Return the layout once an array with `ndim` axes gets one more at `axis`."""
        return attrs.evolve(self, axis=self.axis - (axis > ndim + self.axis))

    def reshaped(self, old: Shape, new: Shape) -> "Layout":
        """Return a layout for the same entries in another shape; if possible, one that moves none."""
        if not self.is_scattered or old == new:
            return self
        lead = math.prod(old[: self.axis])
        fitting = [a for a in range(-len(new), 0) if math.prod(new[:a]) == lead]
        if not fitting:
            raise NeedsWholeArray(f"a reshape from {old} to {new}")
        axis = fitting[-1]
        row = math.prod(new[axis:]) // new[axis]
        ends = self._flat_edges(old)
        if any(end % row for end in ends):
            return Layout.even(self.team, new, axis)
        return Layout(self.team, axis, tuple(end // row for end in ends))

    def _flat_edges(self, shape: Shape) -> list[int]:
        row = math.prod(shape[self.axis :]) // shape[self.axis]
        return [edge * row for edge in self.edges]

    def moved(self, local: np.ndarray, old: Shape, target: "Layout", new: Shape) -> np.ndarray:
        """Return this rank's part, in `target` and the shape `new`, of a scattered array."""
        if target.team is not self.team:
            raise ValueError("The arrays belong to different communicators. Use one throughout.")
        if not target.spans(new):
            return np.concatenate(self.team.gather(local), self.axis).reshape(new)
        lead = math.prod(old[: self.axis])
        if lead != math.prod(new[: target.axis]):
            raise ValueError(
                f"One array is scattered along axis {len(old) + self.axis} of shape {old}, and one "
                f"that it meets along axis {len(new) + target.axis}. Use `redistribute` on one."
            )
        have, want, rank = self._flat_edges(old), target._flat_edges(new), self.team.rank
        if have != want:
            sent = np.ascontiguousarray(local.reshape(lead, -1).T)
            received = np.empty((want[rank + 1] - want[rank], lead), local.dtype)
            to_each = lead * np.diff(np.clip(want, have[rank], have[rank + 1]))
            from_each = lead * np.diff(np.clip(have, want[rank], want[rank + 1]))
            self.team.any()
            self.team.comm.Alltoallv([sent, to_each], [received, from_each])
            local = received.T
        return local.reshape(target.local_shape(new))
