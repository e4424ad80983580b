"""What a user's array held when an object was built on it. The array is neither copied nor locked."""

from typing import Any, Protocol

import attrs
import numpy as np

from spaces.arrays.backend import Array, is_device_array, is_sparse, shape_of
from spaces.arrays.converted import converted, is_converted, is_tensor
from spaces.arrays.digest import digest, sample_digest
from spaces.distributed.scattered import Scattered, is_distributed, layout_of, stacked_parts
from spaces.distributed.team import ALONE, Team


class Seal(Protocol):
    """A record of data that someone else may change."""

    @property
    def name(self) -> str:
        """What the user calls the data."""

    @property
    def copied(self) -> bool:
        """Whether the owner works with a converted or derived copy, and so misses a change."""

    def compared(self) -> tuple[bool, "Seal"]:
        """Return whether the data have changed, and a seal of what they are now.

        Under MPI all ranks must ask, and all get the same answer.
        """

    def looks_broken(self) -> bool:
        """Say whether a glance, which never communicates, shows a change."""


@attrs.frozen(eq=False)
class ArraySeal:
    """The checksums of a dense or sparse array, or of this rank's parts of a distributed one."""

    name: str
    copied: bool
    _parts: tuple[Array, ...]
    _team: Team
    _whole: tuple[int, ...]
    _sample: tuple[int, ...]

    @staticmethod
    def of(name: str, copied: bool, parts: tuple[Array, ...], team: Team) -> "ArraySeal":
        whole, sample = tuple(map(digest, parts)), tuple(map(sample_digest, parts))
        return ArraySeal(name, copied, parts, team, whole, sample)

    def compared(self) -> tuple[bool, "ArraySeal"]:
        now = ArraySeal.of(self.name, self.copied, self._parts, self._team)
        return self._team.any(now._whole != self._whole)[0], now

    def looks_broken(self) -> bool:
        if self._team is not ALONE or tuple(map(sample_digest, self._parts)) == self._sample:
            return False
        return self.compared()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle may lay the entries out in another order, which changes their checksum.
        if tuple(map(digest, self._parts)) == self._whole:
            return ArraySeal.of, (self.name, self.copied, self._parts, self._team)
        return ArraySeal, (self.name, self.copied, self._parts, self._team, (), ())


def seals_on(owner: object) -> list[Seal]:
    """Return the list of the seals that an object itself holds."""
    return vars(owner).setdefault("_seals", [])


def seal_of(name: str, given: object, kept: Array) -> ArraySeal:
    """Return a seal on what the user has `given`, of which the library has `kept` this array."""
    own = _writable_parts(kept)
    parts = _writable_parts(given) or own
    shared = len(parts) == 1 and _is_same_memory(converted(parts[0]), own[0])
    if shared and is_tensor(given):  # A pickle would part the tensor from its view.
        parts = own
    layout = layout_of(kept)
    return ArraySeal.of(name, not shared, parts, layout.team if layout else ALONE)


def seal(owner: object, name: str, given: object, kept: Array) -> None:
    """Note on `owner` what `given` holds now, unless it is a mere number."""
    if shape_of(kept):
        seals_on(owner).append(seal_of(name, given, kept))


def is_array(value: object) -> bool:
    """Say whether `value` is a dense, sparse or scattered array."""
    dense = isinstance(value, (np.ndarray, Scattered)) or is_device_array(value)
    return dense or is_converted(value) or is_sparse(value)


def _writable_parts(value: object) -> tuple[Array, ...]:
    """Return the arrays that hold the entries of `value` here. A list has none: it is read once."""
    if isinstance(value, Scattered):
        return (value.local,)
    if is_distributed(value):
        return tuple(part.local_array for part in stacked_parts(value) or [value])
    if is_converted(value):
        return (value,) if is_tensor(value) else ()
    return (value,) if is_array(value) else ()


def _is_same_memory(a: Array, b: Array) -> bool:
    on_host = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    return a is b or (on_host and np.may_share_memory(a, b))
