"""Finding the MPI ranks that share a problem, and making sure that it is the same on all."""

import numbers
import sys
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from operators.foundation.changes import Holder
from spaces.arrays.backend import is_sparse, stored_values
from spaces.distributed.layout import Layout
from spaces.distributed.scattered import checksum, is_distributed, layout_of
from spaces.distributed.team import ALONE, Ranks, Team
from spaces.graph.routine import Routine
from spaces.trust import is_built_in
from splitting.solving.result import Result


def team_of(*inputs: object) -> Team:
    """Return the ranks over which the inputs are spread."""
    if "pylops_mpi" in sys.modules:
        for item in _contents(inputs, set()):
            if is_distributed(item):
                return Ranks.of(item.base_comm)
            if layout := item if isinstance(item, Layout) else layout_of(item):
                return layout.team
    return ALONE


def require_agreement(team: Team, inputs: tuple[object, ...], **options: object) -> None:
    """Refuse options, numbers and plain arrays that differ from rank to rank."""
    if team.size == 1:
        return
    team.require_same(
        {f"`{name}`": repr(value) for name, value in options.items()},
        "Pass the same value on all ranks.",
    )
    plain = [
        checksum(item) if isinstance(item, np.ndarray) else repr(item)
        for item in _contents(inputs, set())
        if isinstance(item, (numbers.Number, np.ndarray))
    ]
    team.require_same(
        {"a number or a plain array of the problem": checksum(np.array(repr(plain)))},
        "A NumPy array stands for the whole on every rank. Put parts into a `DistributedArray`.",
    )


def _contents(item: Any, seen: set[int]) -> Iterator[Any]:
    """Yield `item` and all that it holds. Foreign objects are closed: they may differ by rank."""
    if isinstance(item, Routine) or (id(item) in seen and not isinstance(item, numbers.Number)):
        return
    seen.add(id(item))
    yield item
    inside: Any = ()
    if isinstance(item, Result):
        inside = item.x, item.y
    elif isinstance(item, (tuple, list)):
        inside = item
    elif is_sparse(item):  # One sparse format is also a dict.
        inside = [stored_values(item)]
    elif isinstance(item, dict):
        inside = *item, *item.values()
    elif attrs.has(type(item)) and is_built_in(item):
        inside = attrs.astuple(item, recurse=False, filter=lambda field, _: field.init)
    elif isinstance(item, Holder):
        inside = [part for part in item._held() if is_built_in(part) or is_distributed(part)]
    for part in inside:
        yield from _contents(part, seen)
