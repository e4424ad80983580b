"""One checkpoint file for all MPI ranks, so that it is replaced at one moment for all."""

import contextlib
import os
import pathlib
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from spaces.arrays.backend import Array
from spaces.distributed.layout import Layout
from spaces.distributed.scattered import Scattered
from spaces.distributed.team import Ranks, Team
from splitting.engines.machine import Record
from splitting.solving.checkpoints.archive import Archive


@contextlib.contextmanager
def archive_at(
    path: str | os.PathLike[str] | None, team: Team
) -> Iterator["Archive | SharedArchive | None"]:
    """Reserve the archive at a user's path, if there is one. Rank 0 does so for all."""
    if path is None:
        yield None
    elif not isinstance(team, Ranks):
        with Archive.at(path) as archive:
            yield archive
    else:
        with Archive.at(path) if team.rank == 0 else contextlib.nullcontext() as own:
            yield SharedArchive(team.gather(own)[0], team)


@attrs.frozen
class SharedArchive:
    """Rank 0 writes, fetching one part at a time. Rank r reads its parts, which end in "@r"."""

    file: Archive
    team: Ranks

    @property
    def path(self) -> pathlib.Path:
        return self.file.path

    def refusal(self, reason: str) -> ValueError:
        return self.file.refusal(reason)

    def write(self, header: Record, arrays: Mapping[str, Array]) -> None:
        team = self.team
        splits = {k: (a.layout.axis, a.layout.edges) for k, a in _scattered(arrays).items()}
        team.any()
        with team.guard():
            if team.rank > 0:
                while (name := team.comm.recv(source=0)) is not None:
                    team.comm.Send(np.ascontiguousarray(arrays[name].local), 0)
                return
            try:
                self.file.write({**header, "splits": splits}, _Parts(arrays, team))
            finally:
                for rank in range(1, team.size):
                    team.comm.send(None, rank)

    def read(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        team, own = self.team, f"@{self.team.rank}"
        with team.guard():
            saved = self.file.read(lambda name: "@" not in name or name.endswith(own))
        team.require_same(
            {f"what they find at {self.path}": saved and saved[0]["iterations"]},
            "Put the checkpoint on a file system that all ranks share.",
        )
        if saved is None:
            return None
        header, arrays = saved
        with team.guard():  # Each rank sees only the damage to its own parts.
            for name, (axis, edges) in (header.get("splits") or {}).items():
                if len(edges) == team.size + 1:
                    layout = Layout(team, axis, tuple(edges))
                    arrays[name] = self._joined(name, arrays.pop(name + own, None), layout)
        return header, arrays

    def _joined(self, name: str, part: Array | None, layout: Layout) -> Scattered:
        start, stop = layout.edges[self.team.rank : self.team.rank + 2]
        if part is None or not -part.ndim <= layout.axis < 0:
            raise self.refusal(f"is damaged: it lacks a part of {name}")
        if part.shape[layout.axis] != stop - start:
            raise self.refusal(f"is damaged: a part of {name} has the shape {part.shape}")
        return Scattered(part, layout)


def _scattered(arrays: Mapping[str, Array]) -> dict[str, Scattered]:
    return {name: array for name, array in arrays.items() if isinstance(array, Scattered)}


class _Parts(Mapping[str, Array]):
    """The members of the file, as rank 0 sees them. A part is fetched when it is looked up."""

    def __init__(self, arrays: Mapping[str, Array], team: Ranks) -> None:
        self._arrays, self._team, scattered = arrays, team, _scattered(arrays)
        self._names = [name for name in arrays if name not in scattered]
        self._names += [f"{name}@{rank}" for name in scattered for rank in range(team.size)]

    def __getitem__(self, member: str) -> Array:
        name, _, rank = member.partition("@")
        array = self._arrays[name]
        if rank in ("", "0"):
            return array.local if rank else array
        part = np.empty(array.layout.local_shape(array.shape, int(rank)), array.dtype)
        self._team.comm.send(name, int(rank))
        self._team.comm.Recv(part, int(rank))
        return part

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
