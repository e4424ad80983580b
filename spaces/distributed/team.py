"""The processes that share a run, and how they agree on flags, numbers and errors."""

import contextlib
import functools
import sys
import time
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

# A rank that has failed waits this many seconds for the others before it ends the job.
PATIENCE = 30.0
_MOST_FLAGS = 7


class Team:
    """One process on its own, for which there is nothing to agree on."""

    rank, size = 0, 1

    def any(self, *flags: bool) -> tuple[bool, ...]:
        """Say for each flag whether some rank has set it."""
        return flags

    def gather(self, value: object) -> list[Any]:
        """Return every rank's value, in the order of the ranks."""
        return [value]

    def guard(self) -> contextlib.AbstractContextManager[None]:
        """Return a context that every rank leaves by an exception if one does."""
        return contextlib.nullcontext()

    def largest(self, numbers: list[float]) -> list[float]:
        """Return the maximum of each number over the ranks, or NaN if one has that."""
        return numbers if self.size == 1 else np.max(self.gather(numbers), axis=0).tolist()

    def require_same(self, facts: Mapping[str, object], remedy: str) -> None:
        """Raise on every rank unless all have the same facts."""
        first, *others = self.gather(facts)
        for rank, theirs in enumerate(others, 1):
            for name in first:
                if theirs.get(name) != first[name]:
                    raise ValueError(f"Ranks 0 and {rank} differ in {name}. {remedy}")


ALONE = Team()


class Ranks(Team):
    """The ranks of a communicator.

    Every exchange begins with `any`, on a private copy of the communicator. A rank that has
    failed joins that call, wherever the others make it, and so tells them.
    """

    def __init__(self, base: Any) -> None:
        from mpi4py import MPI

        self.base, self.comm, self._maximum = base, base.Dup(), MPI.MAX
        self.rank, self.size = base.Get_rank(), base.Get_size()

    @staticmethod
    def of(base: Any) -> "Ranks":
        """Return the one team of a communicator."""
        if base.Get_attr(_attribute()) is None:
            base.Set_attr(_attribute(), Ranks(base))
        return base.Get_attr(_attribute())

    def any(self, *flags: bool) -> tuple[bool, ...]:
        own, joined = np.zeros((2, 1 + _MOST_FLAGS), np.int8)
        own[1 : 1 + len(flags)] = flags
        self.comm.Iallreduce(own, joined, self._maximum).Wait()
        if joined[0]:
            raise self._error_of_another_rank()
        return tuple(map(bool, joined[1 : 1 + len(flags)]))

    def gather(self, value: object) -> list[Any]:
        self.any()
        return self.comm.allgather(value)

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if not _is_shared(error):
                self._share(error)
            raise
        self.any()

    def _share(self, error: BaseException) -> None:
        own, joined = np.ones((2, 1 + _MOST_FLAGS), np.int8)
        request = self.comm.Iallreduce(own, joined, self._maximum)
        deadline = time.monotonic() + PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:  # They wait for this rank inside foreign code.
                traceback.print_exception(error)
                message = f"Rank {self.rank} failed and cannot tell the others. Ending the job."
                print(message, file=sys.stderr, flush=True)
                time.sleep(0.5)  # The launcher drops output that it has not yet passed on.
                self.base.Abort(1)
            time.sleep(1e-3)
        builtin = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        self.comm.allgather((builtin, f"Rank {self.rank} raised {type(error).__name__}: {error}"))
        vars(error)["known_to_all_ranks"] = True

    def _error_of_another_rank(self) -> BaseException:
        kind, text = next(filter(None, self.comm.allgather(None)))
        try:
            error = kind(text)
        except TypeError:  # A few built-in exceptions need more than a message.
            error = RuntimeError(text)
        vars(error)["known_to_all_ranks"] = True
        return error


def _is_shared(error: BaseException | None) -> bool:
    return error is not None and (
        "known_to_all_ranks" in vars(error) or _is_shared(error.__cause__)
    )


@functools.cache
def _attribute() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()
