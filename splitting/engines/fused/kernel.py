"""A kernel, and the straight-line code that it runs for one entry of its grid."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from spaces.graph.nodes import BOOL, Node
from spaces.graph.operations import Op
from splitting.engines.fused import scalars
from splitting.engines.fused.layout import KernelLayout, domain
from splitting.engines.fused.scalars import Value, pair
from splitting.engines.storage import base, inputs_of

# Entry j of a row is added to lane j mod LANES, and the lanes are summed once for each group of
# rows. That order follows from the grid alone, so a sum has the same bits in any kernel.
LANES = 256


class Loop(NamedTuple):
    """The index of a loop, moved by `offset`; beyond the edge it wraps or stays."""

    depth: int
    offset: int = 0
    periodic: bool = False

    def text(self, name: str, length: str) -> str:
        if not self.offset:
            return name
        if self.periodic:
            return f"({name} + {self.offset}) % {length}"
        return f"min(max({name} + {self.offset}, 0), {length} - 1)"


Index = tuple[int | Loop, ...]


class Pointer(NamedTuple):
    """The start of a row of `node`'s buffer; `prefix` indexes the axes before the innermost loop."""

    node: Node
    prefix: Index


class Kernel:
    """Nodes that one loop nest computes, entry by entry. `outputs` are stored or summed."""

    def __init__(self, nodes: list[Node], outputs: list[Node], layout: KernelLayout) -> None:
        self.nodes, self.outputs, self.layout = nodes, outputs, layout
        self.grid = layout.grid(nodes[0])
        inside = set(nodes)
        self.inputs = [node for node in inputs_of(nodes) if node not in inside]
        self.sums = [node for node in outputs if node.op is Op.INNER]
        self.shifted = {base(node.args[0]) for node in nodes if node.op is Op.STENCIL}
        # How each input is indexed along the outermost loop: by which axis, and how far off.
        self.leading: dict[Node, set[int | None]] = {node: set() for node in self.inputs}
        self.reach = dict.fromkeys(self.inputs, 0)
        for node, index in Body(self, lambda node: node, edge=False).loads:
            found = [(a, i) for a, i in enumerate(index) if isinstance(i, Loop) and i.depth == 0]
            self.leading[node].add(found[0][0] if found else None)
            self.reach[node] = max([self.reach[node], *(abs(i.offset) for _, i in found)])

    def indices(self, node: Node) -> Iterator[Index]:
        """Yield the index of each component of `node` at the loops' position."""
        loops = self.layout.loops[node]
        choices = [
            [Loop(loops.index(axis))] if axis in loops else range(length)
            for axis, length in enumerate(node.shape)
        ]
        return itertools.product(*choices)


class Body:
    """The straight-line code for one entry, in a row's interior or at its edges."""

    def __init__(
        self,
        kernel: Kernel,
        storage: Callable[[Node], Hashable],
        edge: bool,
        share: "Body | None" = None,
    ) -> None:
        self.kernel, self.storage, self.edge = kernel, storage, edge
        self.pointers: dict[Hashable, tuple[str, Pointer]] = share.pointers if share else {}
        self.numbers: dict[Node, str] = share.numbers if share else {}
        self.masks: dict[str, str] = share.masks if share else {}
        self.margins = [0, 0]
        self.loads: list[tuple[Node, Index]] = []
        self._innermost = len(kernel.grid) - 1
        self._lines: dict[str, str] = {}
        self._values: dict[tuple[int, Index], Value] = {}
        for node in kernel.nodes:
            if node.op is not Op.INNER:
                for index in kernel.indices(node):
                    self._values[node.index, index] = self._compute(node, index)
        # Stores come last, so that an output may share its buffer with an input.
        stores = [line for node in kernel.outputs for line in self._store(node)]
        self.lines = [f"{name} = {text}" for text, name in self._lines.items()] + stores

    def _emit(self, text: str) -> str:
        return self._lines.setdefault(text, f"{'e' if self.edge else 'v'}{len(self._lines)}")

    def _value(self, node: Node, index: Index) -> Value:
        """Return `node` at an index of the array that it is broadcast to."""
        if node.host:
            return self.numbers.setdefault(node, f"s{len(self.numbers)}")
        index = index[len(index) - node.ndim :]
        index = tuple(0 if n == 1 else i for i, n in zip(index, node.shape, strict=True))
        if node.op is Op.PICK:
            axis, position = node.info
            return self._value(node.args[0], (*index[:axis], position, *index[axis:]))
        if (node.index, index) not in self._values:
            self.loads.append((node, index))
            suffix = " != 0" if node.dtype == BOOL else ""
            parts = [self._emit(place + suffix) for place in self._places(node, index)]
            self._values[node.index, index] = parts[0] if len(parts) == 1 else (parts[0], parts[1])
        return self._values[node.index, index]

    def _places(self, node: Node, index: Index) -> list[str]:
        """Return where the entry lies in memory: one place, or two for a complex one."""
        inner = [
            a for a, i in enumerate(index) if isinstance(i, Loop) and i.depth == self._innermost
        ]
        split = inner[0] if inner else len(index)
        key = self.storage(node), index[:split]
        name, _ = self.pointers.setdefault(key, (f"p{len(self.pointers)}", Pointer(node, key[1])))
        width = 1 + (node.dtype.kind == "c")
        if not inner:
            return [f"{name}[{part}]" for part in range(width)]
        loop, within = index[split], 0
        assert isinstance(loop, Loop)
        for position, length in zip(index[split + 1 :], node.shape[split + 1 :], strict=True):
            within = within * length + position  # type: ignore[operator]
        stride = width * math.prod(node.shape[split + 1 :])
        j = loop.text("k", "n") if self.edge else f"j + {loop.offset}" if loop.offset else "j"
        start = j if stride == 1 else f"({j}) * {stride}"
        shifts = (within * width + part for part in range(width))
        return [f"{name}[{start} + {shift}]" if shift else f"{name}[{start}]" for shift in shifts]

    def _compute(self, node: Node, index: Index) -> Value:
        if node.op is Op.STACK:
            position = index[node.info]
            assert isinstance(position, int)
            return self._value(node.args[position], index[: node.info] + index[node.info + 1 :])
        if node.op is Op.STENCIL:
            return self._stencil(node, index)
        args = [self._value(arg, index) for arg in node.args]
        if node.op is not Op.COPY:
            return scalars.elementwise(node.op, args, self._emit)
        value = args[0]
        if node.args[0].dtype not in (node.dtype, node.graph.real):
            value = self._emit(f"real({value})")
        return pair(value) if node.dtype.kind == "c" else value

    def _stencil(self, node: Node, index: Index) -> Value:
        stencil, total = node.info, None
        here = index[stencil.axis]
        for tap in sorted(stencil.taps, key=lambda tap: -tap.weight):
            if isinstance(here, Loop):
                there = Loop(here.depth, tap.offset, stencil.periodic and bool(tap.offset))
            elif (there := stencil.source(tap, here, node.shape[stencil.axis])) is None:
                continue
            moved = (*index[: stencil.axis], there, *index[stencil.axis + 1 :])
            term = self._value(node.args[0], moved)
            if isinstance(here, Loop) and (mask := self._mask(here.depth, tap)):
                term = scalars.elementwise(Op.WHERE, [mask, term, "zero"], self._emit)
            if total is not None and abs(tap.weight) == 1:
                op, args = Op.ADD if tap.weight > 0 else Op.SUBTRACT, [total, term]
            elif tap.weight == 1:
                total = term
                continue
            else:
                op, args = Op.MULTIPLY, [term, f"real({tap.weight!r})"]
                if total is not None:
                    op, args = Op.ADD, [total, scalars.elementwise(op, args, self._emit)]
            total = scalars.elementwise(op, args, self._emit)
        total = total or "zero"
        return pair(total) if node.dtype.kind == "c" else total

    def _mask(self, depth: int, tap: tuple[float, int, int, int]) -> str | None:
        """Return the condition under which a tap counts, or None if it always does here."""
        _, offset, first, last = tap
        if depth == self._innermost:
            self.margins = [
                max(self.margins[0], first, -offset),
                max(self.margins[1], last, offset),
            ]
            needed = self.edge and (first or last)
            return self._emit(f"(k >= {first}) & (k < n - {last})") if needed else None
        if not first and not last:
            return None
        condition = f"(i{depth} >= {first}) & (i{depth} < n{depth} - {last})"
        return self.masks.setdefault(condition, f"m{len(self.masks)}")

    def _store(self, node: Node) -> Iterator[str]:
        for index in self.kernel.indices(domain(node)):
            if node.op is Op.INNER:
                number = [other.index for other in self.kernel.sums].index(node.index)
                lane = f"k % {LANES}" if self.edge else "j - start"
                total = f"lanes[{number * LANES} + {lane}]"
                values = (pair(self._value(arg, index)) for arg in node.args)
                for factors in zip(*values, strict=True):
                    if "zero" not in factors:
                        yield f"{total} = accumulate({total}, {', '.join([*factors, 'one'][:2])})"
            else:
                parts = pair(self._values[node.index, index])
                for place, part in zip(self._places(node, index), parts, strict=False):
                    yield f"{place} = {part}"
