"""Which classes are the library's own.

Their traits count as proved, their formulas run unguarded, and their fields are searched for
arrays. A user's subclass inherits none of that.
"""

import contextlib
import functools
from types import MemberDescriptorType
from typing import Any, TypeVar

import attrs

Class = TypeVar("Class", bound=type)

_BUILT_IN: set[type] = set()


def built_in(kind: Class) -> Class:
    """Mark a class as the library's own."""
    _BUILT_IN.add(kind)
    return kind


def is_built_in(value: object) -> bool:
    """Say whether `value` is an instance of one of our classes, and not of a user's subclass."""
    return type(value) in _BUILT_IN


def has_built_in_base(value: object) -> bool:
    """Say whether `value` is ours, or of a user's subclass of one of our classes."""
    kind: type = type(value)
    return built_in_base(kind) is not None


@functools.cache
def built_in_base(kind: type) -> type | None:
    """Return the nearest of our classes among `kind` and its bases."""
    return next((base for base in kind.__mro__ if base in _BUILT_IN), None)


@functools.cache
def built_in_fields(kind: type) -> tuple[str, ...]:
    """Return the fields that our own classes give `kind`. What a subclass adds is its own affair."""
    base = built_in_base(kind)
    return tuple(field.name for field in attrs.fields(base)) if base and attrs.has(base) else ()


def instance_dict(owner: object) -> dict[str, Any]:
    """Return the attributes that an object keeps in its `__dict__`, if it has one."""
    return getattr(owner, "__dict__", {})


def attributes(owner: object) -> dict[str, object]:
    """Return an object's attributes, whether it keeps them in slots or in a dictionary."""
    found = dict(instance_dict(owner))
    kind: type = type(owner)
    for name, member in _slots(kind):
        with contextlib.suppress(AttributeError):  # A slot may be empty.
            found[name] = member.__get__(owner)
    return found


@functools.lru_cache(maxsize=1024)
def _slots(kind: type) -> list[tuple[str, MemberDescriptorType]]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [
        (name, member)
        for name, member in members
        if isinstance(member, MemberDescriptorType) and not name.startswith("__")
    ]


def overrides(kind: type, base: type, name: str) -> bool:
    """Say whether a class has another member of this name than `base` has."""
    ours, theirs = (getattr(owner, name, None) for owner in (base, kind))
    return theirs is not ours
