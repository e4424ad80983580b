"""Connected components."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

Item = TypeVar("Item", bound=Hashable)


def leaders(items: Iterable[Item], links: Iterable[tuple[Item, Item]]) -> dict[Item, int]:
    """Return for each item the position of the first one that `links` connect it with."""
    position = {item: k for k, item in enumerate(items)}
    parent = list(range(len(position)))

    def root(k: int) -> int:
        while parent[k] != k:
            parent[k] = parent[parent[k]]
            k = parent[k]
        return k

    for a, b in links:
        first, second = sorted((root(position[a]), root(position[b])))
        parent[second] = first
    return {item: root(k) for item, k in position.items()}
