"""The memory of an `Iteration`: its form, and the cells and numbers that hold it in a run."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from spaces import ArraySpace
from spaces.arrays.backend import Array, Symbolic, floating, is_complex, shape_of
from spaces.arrays.opaque import Opaque
from spaces.arrays.tuples import blocks_of, flat, shaped_like
from spaces.distributed.scattered import layout_of
from spaces.graph.nodes import Node
from spaces.handover import taken

Memory: TypeAlias = dict[str, Array]


class Entries(NamedTuple):
    """A memory laid out flat."""

    arrays: list[Array]
    numbers: list[Array]


@attrs.frozen(eq=False)
class Form:
    """`arrays` holds a space, or a nested tuple of spaces, for each name; `numbers` a type."""

    arrays: dict[str, Array]
    numbers: dict[str, type]
    blocks: list[ArraySpace]  # The spaces of z.

    @staticmethod
    def of(first: object, blocks: list[ArraySpace]) -> "Form":
        """Return the form of what `remember` gave."""
        if not isinstance(first, Mapping) or not all(isinstance(name, str) for name in first):
            raise TypeError(
                '`remember` must return a dict of arrays and numbers, such as {"previous": z}, '
                f"not {type(first).__name__}."
            )
        plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in first.items()}
        numbers = {name: type(v) for name, v in plain.items() if isinstance(v, (int, float))}
        form = Form({}, numbers, blocks)
        arrays = {name: form._spaces(v, name) for name, v in first.items() if name not in numbers}
        return attrs.evolve(form, arrays=arrays)

    def widened(self, later: Mapping[str, Array]) -> "Form":
        """Return the form that also holds a `later` memory, in which a 0 may have become an array."""
        self._require_names(later)
        arrays, numbers = dict(self.arrays), dict(self.numbers)
        for name, value in later.items():
            spaces = self._spaces(value, name)
            if name in numbers and isinstance(spaces, ArraySpace) and _is_real_number(spaces):
                continue
            before = flat(arrays.get(name, ()))
            if name in numbers or _is_wider(flat(spaces), before):
                arrays[name] = spaces
                numbers.pop(name, None)
        return Form(arrays, numbers, self.blocks)

    @property
    def spaces(self) -> list[ArraySpace]:
        """The space of each array, in order."""
        return flat(tuple(self.arrays.values()))

    @property
    def all_spaces(self) -> list[ArraySpace]:
        """Those of z, and then `spaces`."""
        return [*self.blocks, *self.spaces]

    def packed(self, arrays: Iterable[Array], numbers: Iterable[Array]) -> Memory:
        """Return the dict that `advance` takes."""
        trees = shaped_like(tuple(self.arrays.values()), arrays)
        return dict(zip([*self.arrays, *self.numbers], [*trees, *numbers], strict=True))

    def typed(self, numbers: Iterable[float]) -> list[float]:
        """Return stored numbers as counts and truth values, where they began as such."""
        pairs = zip(self.numbers.values(), numbers, strict=True)
        return [kind(n) if float(n).is_integer() and kind(n) == n else n for kind, n in pairs]

    def unpacked(self, memory: Mapping[str, Array]) -> Entries:
        """Undo `packed`. A number may stand for a whole array, or for a tuple of them."""
        self._require_names(memory)
        arrays = [block for name in self.arrays for block in self._blocks(memory[name], name)]
        for name in self.numbers:
            if shape_of(memory[name]) or isinstance(memory[name], (tuple, list, complex)):
                raise _changed(name, "a real number")
        return Entries(arrays, [memory[name] for name in self.numbers])

    def _blocks(self, value: Array, name: str) -> Iterator[Array]:
        tree = self.arrays[name]
        spaces = flat(tree)
        is_number = isinstance(value, (int, float))
        blocks = [value] * len(spaces) if is_number else blocks_of(value, tree, _label(name))
        for block, space in zip(blocks, spaces, strict=True):
            if not is_number and space.opaque is None and shape_of(block) not in ((), space.shape):
                raise _changed(name, f"an array of shape {space.shape}")
            yield block

    def _spaces(self, value: Array, name: str) -> Array:
        return shaped_like(value, (self._space(block, name) for block in flat(value)))

    def _space(self, value: Array, name: str) -> ArraySpace:
        if value is None or isinstance(value, (list, dict, str)):
            raise TypeError(
                f"{_label(name)} is {'None' if value is None else 'a ' + type(value).__name__}, "
                "but memory holds arrays, tuples of arrays and numbers, of a fixed size."
            )
        like = self.blocks[0]
        own = [space for space in self.blocks if space.opaque is not None]
        if own and not isinstance(value, (Symbolic, Opaque, int, float, np.generic)):
            return next((space for space in own if _is_vector(value, space)), own[0])
        array = taken(value, _label(name))
        dtype = floating(like.dtype, is_complex(array))
        spread = (space.layout for space in self.blocks if space.shape == shape_of(array))
        layout = next(spread, None) if isinstance(array, Node) else layout_of(array)
        return ArraySpace(shape_of(array), dtype, None, like.backend, layout)

    def _require_names(self, memory: Mapping[str, Array]) -> None:
        names = {*self.arrays, *self.numbers}
        if memory.keys() != names:
            raise ValueError(
                f"`advance` returned a memory with the keys {sorted(memory)}, but `remember` gives "
                f"{sorted(names)}. Give each entry a first value in `remember`, and return them all."
            )


def _label(name: str) -> str:
    return f'memory["{name}"]'


def _changed(name: str, form: str) -> ValueError:
    return ValueError(
        f"{_label(name)} was {form}, and has changed its form. Give it its lasting form in `remember`."
    )


def _is_real_number(space: ArraySpace) -> bool:
    return not space.shape and not space.is_complex


def _is_wider(now: list[ArraySpace], before: list[ArraySpace]) -> bool:
    """Say whether the same arrays have become complex."""
    is_alike = [space.shape for space in now] == [space.shape for space in before]
    return is_alike and any(a.is_complex > b.is_complex for a, b in zip(now, before, strict=True))


def _is_vector(value: object, space: ArraySpace) -> bool:
    try:
        space.element(value)
    except (TypeError, ValueError):
        return False
    return True
