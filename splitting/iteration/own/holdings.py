"""What an object refers to, found without running any of its code."""

import contextlib
import dis
import functools
import inspect
from collections.abc import Callable, Iterator
from types import CodeType

from spaces import Space
from spaces.trust import attributes


def referred_to(owner: object, method: Callable[..., object]) -> Iterator[object]:
    """Yield an object's attributes, then what a method names outside, with containers opened."""
    values = list(attributes(owner).values())
    if inspect.isfunction(method):
        names = method.__code__.co_names
        values += [vars(kind)[n] for kind in type(owner).__mro__ for n in names if n in vars(kind)]
        for cell in method.__closure__ or ():
            with contextlib.suppress(ValueError):  # It is not filled yet.
                values.append(cell.cell_contents)
        values += [
            method.__globals__[name]
            for name in _globals_in(method.__code__)
            if name in method.__globals__
        ]
    for value in values:
        value = list(value.values()) if isinstance(value, dict) else value
        items = value if isinstance(value, (tuple, list)) else [value]
        yield from (item for item in items if item is not owner)


@functools.lru_cache(maxsize=256)
def _globals_in(code: CodeType) -> list[str]:
    return [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]


def declared_space(owner: object) -> Space | None:
    """Return the attribute `space` of a user's object, unless that name means something else."""
    space = getattr(owner, "space", None)
    return space if isinstance(space, Space) else None
