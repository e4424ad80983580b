"""Tuples of blocks that add and scale as vectors do."""

import operator
from collections.abc import Callable, Iterable, Iterator

from spaces.arrays.backend import Array


def _blockwise(op: Callable[[Array, Array], Array], *, swap: bool = False) -> Callable[..., Array]:
    def method(self: "VectorTuple", other: Array) -> "VectorTuple":
        others = other if isinstance(other, tuple) else (other,) * len(self)
        if len(others) != len(self):
            raise ValueError(f"Cannot combine tuples of {len(self)} and {len(others)} blocks.")
        return VectorTuple(map(op, others, self) if swap else map(op, self, others))

    return method


class VectorTuple(tuple[Array, ...]):
    """A tuple on which `+`, `-`, `*` and `/` act block by block."""

    __slots__ = ()
    __array_ufunc__ = None

    __add__, __radd__ = _blockwise(operator.add), _blockwise(operator.add, swap=True)
    __sub__, __rsub__ = _blockwise(operator.sub), _blockwise(operator.sub, swap=True)
    __mul__, __rmul__ = _blockwise(operator.mul), _blockwise(operator.mul, swap=True)
    __truediv__ = _blockwise(operator.truediv)

    def __neg__(self) -> "VectorTuple":
        return VectorTuple(map(operator.neg, self))


def flat(tree: Array) -> list[Array]:
    """Return the blocks of a nested tuple in order; anything else is one block."""
    return [block for part in tree for block in flat(part)] if isinstance(tree, tuple) else [tree]


def shaped_like(tree: Array, blocks: Iterable[Array]) -> Array:
    """Return `blocks` nested as those of `tree` are, in tuples with vector arithmetic."""
    supply = iter(blocks)

    def fill(part: Array) -> Array:
        return (
            VectorTuple([fill(item) for item in part]) if isinstance(part, tuple) else next(supply)
        )

    return fill(tree)


def blocks_of(value: Array, tree: Array, name: str) -> Iterator[Array]:
    """Yield the blocks of a user's `value`, which must be nested as `tree` is."""
    if not isinstance(tree, tuple):
        yield value
        return
    if not isinstance(value, (tuple, list)) or len(value) != len(tree):
        found = f"has {len(value)}" if isinstance(value, (tuple, list)) else "is no tuple"
        raise ValueError(f"{name} must be a tuple of {len(tree)} blocks, but it {found}.")
    for item, part in zip(value, tree, strict=True):
        yield from blocks_of(item, part, name)
