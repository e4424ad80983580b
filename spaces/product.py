"""Products of spaces, whose vectors are tuples, and paths into them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from spaces.array import is_opaque
from spaces.space import Space
from spaces.trust import built_in

Path: TypeAlias = tuple[int, ...]


@built_in
@attrs.frozen(init=False, repr=False)
class ProductSpace(Space[tuple[Any, ...]]):
    """X₁ × … × Xₙ with ⟨x, y⟩ = Σ ⟨xᵢ, yᵢ⟩. Its vectors are tuples.

    Args:
        *factors: The spaces, which may be products themselves.

    Raises:
        TypeError: There is no factor, or one is no `Space`.
    """

    factors: tuple[Space, ...]

    def __init__(self, *factors: Space) -> None:
        if not factors or not all(isinstance(factor, Space) for factor in factors):
            raise TypeError("ProductSpace takes one or more spaces: `ProductSpace(X, Y)`.")
        self.__attrs_init__(factors)

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    def inner(self, x: Any, y: Any) -> float:
        return sum(space.inner(u, v) for space, u, v in zip(self.factors, x, y, strict=True))

    def zeros(self) -> tuple[Any, ...]:
        return tuple(factor.zeros() for factor in self.factors)

    def random(self, rng: "np.random.Generator") -> tuple[Any, ...]:
        return tuple(factor.random(rng) for factor in self.factors)

    def element(self, value: object, name: str = "x") -> tuple[Any, ...]:
        parts = as_parts(value, len(self.factors), name)
        return tuple(
            space.element(parts[i], f"{name}[{i}]") for i, space in enumerate(self.factors)
        )

    def combine(self, a: float, x: Any, b: float, y: Any) -> tuple[Any, ...]:
        triples = zip(self.factors, x, y, strict=True)
        return tuple(space.combine(a, u, b, v) for space, u, v in triples)

    def matches(self, other: Space) -> bool:
        return other is self or (
            isinstance(other, ProductSpace)
            and len(other.factors) == len(self.factors)
            and all(a.matches(b) for a, b in zip(self.factors, other.factors, strict=True))
        )

    def __repr__(self) -> str:
        return "(" + " × ".join(map(repr, self.factors)) + ")"


def as_parts(value: object, count: int, name: str) -> tuple[Any, ...]:
    """Return `value` as a tuple with one entry for each of `count` blocks."""
    if not isinstance(value, (tuple, list)) or len(value) != count:
        found = f"{len(value)} entries" if isinstance(value, (tuple, list)) else "a single value"
        raise ValueError(
            f"`{name}` must be a tuple with one entry for each of its {count} blocks, not {found}."
        )
    return tuple(value)


def leaves(tree: object, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield the path and value of each leaf of a nested tuple or product space."""
    parts = tree.factors if isinstance(tree, ProductSpace) and not is_opaque(tree) else tree
    if isinstance(parts, tuple):
        for index, part in enumerate(parts):
            yield from leaves(part, (*path, index))
    else:
        yield path, tree


def nest(values: Mapping[Path, object]) -> Any:
    """Return the nested tuple that has `values` at their paths: the inverse of `leaves`."""
    if () in values:
        return values[()]
    groups: dict[int, dict[Path, object]] = {}
    for path, value in values.items():
        groups.setdefault(path[0], {})[path[1:]] = value
    return tuple(nest(groups[index]) for index in sorted(groups))


def unnest(tree: object, paths: Iterable[Path], name: str) -> dict[Path, Any]:
    """Return the entries of a user's nested tuples or lists at `paths`; None fills a subtree."""

    def walk(value: object, skeleton: object, label: str) -> Iterator[Any]:
        if not isinstance(skeleton, tuple):
            yield value
            return
        count = len(skeleton)
        parts = (None,) * count if value is None else as_parts(value, count, label)
        for index, part in enumerate(parts):
            yield from walk(part, skeleton[index], f"{label}[{index}]")

    ordered = sorted(paths)
    return dict(zip(ordered, walk(tree, nest(dict.fromkeys(ordered)), name), strict=True))


def product_of(tree: Any) -> Space:
    """Return the space for a nested tuple of spaces."""
    return ProductSpace(*map(product_of, tree)) if isinstance(tree, tuple) else tree
