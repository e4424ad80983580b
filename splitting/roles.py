"""Which flat blocks make up `x` and `y`."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from operators.foundation.data import Datum, Role
from operators.inclusion.text import subscript
from spaces.arrays.backend import Array, dtype_of, is_device_array
from spaces.arrays.inputs import as_finite
from spaces.distributed.scattered import imported, is_distributed
from spaces.product import Path, nest, unnest
from spaces.trust import built_in


@built_in
@attrs.frozen
class Roles:
    """`primal` and `dual` map a path inside `x` or `y` to the index of a flat block."""

    count: int
    primal: dict[Path, int]
    dual: dict[Path, int]

    @staticmethod
    def of(paths: Sequence[Path], primal: Any = None, dual: Any = None) -> "Roles":
        """Take `primal` and `dual` as block numbers or tuples of them. By default all is `x`."""
        y = {} if dual is None else _select(paths, dual, "dual")
        if primal is not None:
            x = _select(paths, primal, "primal")
        elif y:
            rest = tuple(sorted({path[0] for k, path in enumerate(paths) if k not in y.values()}))
            x = _select(paths, rest[0] if len(rest) == 1 else rest, "primal")
        else:
            x = {path: k for k, path in enumerate(paths)}
        if set(x.values()) & set(y.values()):
            raise ValueError("`primal` and `dual` name the same block. Give each its own.")
        return Roles(len(paths), x, y)

    @property
    def others(self) -> list[int]:
        """The blocks that are neither in `x` nor in `y`."""
        named = {*self.primal.values(), *self.dual.values()}
        return [k for k in range(self.count) if k not in named]

    def start(
        self, x0: Any, y0: Any, others: Mapping[int, Array] | None = None
    ) -> list[Datum | None]:
        """Return the starting array of each block that has one. `others` goes by block number."""
        if y0 is not None and not self.dual:
            raise ValueError(
                "`y0` was given, but this method has no dual block. Leave it out, or name one "
                "with `dual=` in `proximal_point`."
            )
        start: list[Datum | None] = [None] * self.count
        for name, value, blocks in (("x0", x0, self.primal), ("y0", y0, self.dual)):
            for path, part in unnest(value, blocks, name).items() if value is not None else ():
                if part is not None:
                    label = name + "".join(f"[{k}]" for k in path)
                    start[blocks[path]] = _datum(part, label)
        for k, value in (others or {}).items():
            start[k] = _datum(value, f"block {k} of x0")
        return start

    def pack(self, blocks: Sequence[Array]) -> tuple[Any, Any]:
        """Return `x` and `y`; `y` is None without a dual block."""
        x, y = ({path: blocks[k] for path, k in side.items()} for side in (self.primal, self.dual))
        return nest(x), nest(y) if y else None

    @property
    def names(self) -> list[str]:
        """What the blocks are called in derived updates."""
        if not self.dual and len(self.primal) == self.count > 1:
            return [f"z{subscript(k)}" for k in range(self.count)]
        names = {}
        for letter, blocks in (
            ("x", self.primal.values()),
            ("y", self.dual.values()),
            ("w", self.others),
        ):
            for n, k in enumerate(sorted(blocks)):
                names[k] = letter + (subscript(n) if len(blocks) > 1 else "")
        return [names[k] for k in range(self.count)]


def _datum(value: Any, label: str) -> Datum:
    value = imported(value, label) if is_distributed(value) else value
    array = as_finite(value, label)
    # Whole numbers and plain lists carry no precision of their own.
    typed = (hasattr(value, "dtype") or is_device_array(value)) and dtype_of(value).kind in "fc"
    return Datum(f"`{label}`", array, Role.MEASUREMENT if typed else Role.COMPANION)


def _select(paths: Sequence[Path], choice: Any, name: str) -> dict[Path, int]:
    count = max(path[0] if path else 0 for path in paths) + 1
    several = isinstance(choice, (tuple, list))
    try:
        numbers = [range(count)[operator.index(n)] for n in (choice if several else [choice])]
    except (IndexError, TypeError):
        numbers = []
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(
            f"`{name}` is {choice!r}, but it must be a block number from 0 to {count - 1}, or a "
            "tuple of distinct ones."
        )
    return {
        (position,) * several + path[1:]: k
        for position, number in enumerate(numbers)
        for k, path in enumerate(paths)
        if (path or (0,))[0] == number
    }
