"""Tuples of blocks that add and scale as vectors do."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from spaces.arrays.backend import Array


def _blockwise(op: Callable[[Array, Array], Array], *, swap: bool = False) -> Callable[..., Array]:
    def method(self: "VectorTuple", other: Array) -> "VectorTuple":
        return _each(op, (other, self) if swap else (self, other))

    return method


class VectorTuple(tuple[Array, ...]):
    """A tuple on which arithmetic and NumPy's elementwise functions act block by block.

    `np.sum`, `np.vdot`, `np.dot` and `np.linalg.norm` take it as one long vector.
    """

    __slots__ = ()

    __add__, __radd__ = _blockwise(operator.add), _blockwise(operator.add, swap=True)
    __sub__, __rsub__ = _blockwise(operator.sub), _blockwise(operator.sub, swap=True)
    __mul__, __rmul__ = _blockwise(operator.mul), _blockwise(operator.mul, swap=True)
    __truediv__ = _blockwise(operator.truediv)

    def __neg__(self) -> "VectorTuple":
        return VectorTuple(map(operator.neg, self))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: Array, **options: object
    ) -> Array:
        return _each(ufunc, args) if method == "__call__" and not options else NotImplemented

    def __array_function__(
        self,
        function: Callable[..., Array],
        types: object,
        args: Sequence[Array],
        options: Mapping[str, object],
    ) -> Array:
        is_plain = not options and len(args) == _ARGUMENTS.get(function)
        if not is_plain:
            return function(*map(_plain, args), **{k: _plain(v) for k, v in options.items()})
        if function is np.linalg.norm:
            return np.sqrt(sum(np.linalg.norm(block) ** 2 for block in flat(self)))
        if function is np.dot:
            return np.sum(_each(operator.mul, args))
        parts = _each(function, args)
        return sum(parts) if function in (np.sum, np.vdot) else parts


_ARGUMENTS: dict[object, int] = {np.where: 3, np.clip: 3, np.dot: 2, np.vdot: 2}
_ARGUMENTS |= dict.fromkeys((np.linalg.norm, np.sum, np.zeros_like, np.ones_like, np.copy), 1)
_ARGUMENTS |= dict.fromkeys((np.real, np.imag), 1)


def _each(function: Callable[..., Array], args: Sequence[Array]) -> VectorTuple:
    """Call `function` for each block of the tuples in `args`; anything else goes to every call."""
    count, *others = (len(arg) for arg in args if isinstance(arg, tuple))
    for other in others:
        if other != count:
            raise ValueError(f"Cannot combine tuples of {count} and {other} blocks.")
    columns = (arg if isinstance(arg, tuple) else (arg,) * count for arg in args)
    return VectorTuple(map(function, *columns))


def _plain(value: Array) -> Array:
    """Return `value` with plain tuples, which NumPy reads as sequences."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value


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
