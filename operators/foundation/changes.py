"""Finds the arrays that a user has changed inside functions and maps, and says what follows.

A function reads its data afresh in each run, so a refilled `b` is the new problem. Norms,
factorisations and steps derive from maps, so a changed map is refused, as is a changed array of
which only a copy was kept.
"""

import operator
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

import attrs

from spaces.arrays.inputs import as_array
from spaces.arrays.seal import ArraySeal, Seal, is_array, seal, seal_of, seals_on
from spaces.distributed.scattered import is_distributed
from spaces.trust import (
    built_in_base,
    built_in_fields,
    has_built_in_base,
    instance_dict,
    is_built_in,
)

Owner = TypeVar("Owner")

_PLAIN = {int, float, bool, str, type(None)}  # Most of what a search meets.


class Renewable:
    """Something that can be made anew from its fields, because it derives nothing when made."""

    __slots__ = ()


class Refillable(Renewable):
    """A function, which reads its arrays afresh in each run."""

    __slots__ = ()
    # True if something that is computed from the function's own arrays is kept.
    _derives_from_data: ClassVar[bool] = False

    def _accepts_refill(self) -> bool:
        """Refuse new entries that the constructor would; say whether what was derived still holds."""
        check_again(self)
        return not self._derives_from_data


class Holder:
    """Something that a user subclasses, and whose attributes are parts of a problem."""

    __slots__ = ()

    def _held(self) -> Iterable[object]:
        raise NotImplementedError


def objects_in(root: object, closed: type | tuple[()] = ()) -> list[object]:
    """Return the functions, maps, spaces and operators that `root` is built from, and itself.

    Instances of `closed` are not looked into.
    """
    found, seen, pending = [], set(), [root]
    while pending:
        item = pending.pop()
        if type(item) in _PLAIN or id(item) in seen:
            continue
        if isinstance(item, (tuple, list)):
            pending += item
        elif type(item) is dict:
            pending += [*item, *item.values()]
        elif has_built_in_base(item):
            found.append(item)
            if not isinstance(item, closed):
                pending += item._held() if isinstance(item, Holder) else _fields(item).values()
        else:
            continue
        seen.add(id(item))
    return found


def _fields(item: object) -> dict[str, object]:
    kind: type = type(item)
    return {name: getattr(item, name, None) for name in built_in_fields(kind)}


def check_again(f: object) -> None:
    """Refuse the data of a function if its constructor would do so now."""
    kind: type = type(f)
    base, values = built_in_base(kind), _fields(f)
    if base is not None and attrs.has(base):
        base(**{field.alias: values[field.name] for field in attrs.fields(base) if field.init})


def own_seals(owner: object) -> list[Seal]:
    """Return the seals on one object, without giving it a list."""
    return instance_dict(owner).get("_seals", [])


def seal_unsealed(owner: object) -> None:
    """Seal the arrays of an object that was built without seals, or has lost them in a pickle."""
    if hasattr(owner, "__dict__") and not own_seals(owner):
        for name, array in _fields(owner).items():
            if is_array(array):
                seal(owner, f"`{name}` of {type(owner).__name__}", array, array)


def seals_in(root: object) -> list[Seal]:
    """Return the seals on `root` and on all that it is built from."""
    return [held for owner in objects_in(root) for held in own_seals(owner)]


def derived_from(owner: Owner, seals: Iterable[Seal]) -> Owner:
    """Return `owner`, noting that its array was computed from the data under these seals."""
    for held in seals:
        seals_on(owner).append(
            attrs.evolve(held, copied=True) if isinstance(held, ArraySeal) else held
        )
    return owner


def made_from(result: Owner, source: object, name: str, given: object) -> Owner:
    """Return `result`, noting that what it adds to `source` was computed from the array `given`."""
    if is_array(given) or is_distributed(given):
        seals = [seal_of(name, given, as_array(given, name, allow_empty=True))]
        known = set(map(id, objects_in(source)))
        for owner in objects_in(result):
            if id(owner) not in known and own_seals(owner):
                derived_from(owner, seals)
    return result


def is_refillable(owner: object, held: Seal) -> bool:
    """Say whether `owner` is a function that reads the sealed array itself."""
    return isinstance(owner, Refillable) and isinstance(held, ArraySeal) and not held.copied


def refusal(held: Seal) -> ValueError:
    """Return the error for data that must not have changed."""
    cause = (
        "it holds a converted or derived copy with the old values"
        if held.copied
        else "norms, factorisations and steps may stem from the old values"
    )
    return ValueError(
        f"The data have changed since the problem was built: {held.name}. The two would mix, "
        f"because {cause}. Build the functions and maps again from the arrays and operators, "
        "including any call of `linear`. To reuse an array for something else, pass a copy of it."
    )


def glanced_at(root: Any) -> Any:
    """Return a function or map as its data now stand, or refuse it, from a sample of the entries.

    This is for direct calls, beside which a pass over all data would cost too much.
    """
    if "watched" not in root.memo:
        root.memo["watched"] = [
            (owner, held)
            for owner in objects_in(root)
            for held in own_seals(owner)
            if not (isinstance(owner, Refillable) and is_refillable(owner, held))
            or owner._derives_from_data
        ]
    broken = [(owner, held) for owner, held in root.memo["watched"] if held.looks_broken()]
    if not broken:
        return root
    stale = stale_functions(broken)
    renewed = rebuilt(root, stale)
    require_absent(stale, renewed)
    return renewed


def stale_functions(broken: Iterable[tuple[Any, Seal]]) -> dict[int, Seal]:
    """Refuse what cannot be refilled, check new data, and return the ids of what must be rebuilt."""
    broken, stale = list(broken), {}
    for owner, held in broken:
        if not is_refillable(owner, held):
            raise refusal(held)
    for owner, held in broken:
        if not owner._accepts_refill():
            stale[id(owner)] = held
    return stale


def rebuilt(root: object, stale: dict[int, Seal]) -> Any:
    """Return a function with the `stale` ones inside it, and all above those, made anew."""
    done: dict[int, object] = {}  # One part may be shared by many.

    def anew(item: object) -> Any:
        if type(item) is tuple:
            parts = tuple(map(anew, item))
            return item if all(map(operator.is_, parts, item)) else parts
        if not (isinstance(item, Renewable) and is_built_in(item)):
            return item
        if id(item) not in done:
            old = _fields(item)
            new = {name: part for name in old if (part := anew(old[name])) is not old[name]}
            done[id(item)] = item
            if new or id(item) in stale:
                kept = [held for held in own_seals(item) if not is_refillable(item, held)]
                renewed = attrs.evolve(item, **new)  # type: ignore[misc]
                done[id(item)] = derived_from(renewed, kept)
        return done[id(item)]

    return anew(root) if stale else root


def require_absent(stale: dict[int, Seal], root: object) -> None:
    """Refuse `root` if it still holds one of the `stale` functions."""
    if stale:
        for owner in objects_in(root):
            if id(owner) in stale:
                raise refusal(stale[id(owner)])
