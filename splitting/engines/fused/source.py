"""The source of one kernel. It holds no sizes, no numbers of the user's and no names of theirs."""

from collections.abc import Callable, Hashable

from spaces.graph.nodes import BOOL, Node
from splitting.engines.fused.kernel import LANES, Body, Kernel, Loop


class Source:
    """A kernel's text, and the order in which it expects its pointers and numbers.

    The table of integers holds the loops' lengths, the rows in a group, the number of groups and
    the address of the rings' row numbers; and then, for each pointer, its address and a stride
    for each outer loop that it follows.
    """

    def __init__(
        self, kernel: Kernel, storage: Callable[[Node], Hashable], rings: set[Node]
    ) -> None:
        inside = Body(kernel, storage, edge=False)
        edge = Body(kernel, storage, edge=True, share=inside)
        self.pointers = [pointer for _, pointer in inside.pointers.values()]
        self.numbers = list(inside.numbers)
        real = kernel.nodes[0].graph.real.name
        self.text = "\n".join(
            [
                "import math",
                "from splitting.engines.fused.intrinsics import *",
                f"real = {real}",
                "zero, one = real(0), real(1)",
                "@row_function",
                *_row(kernel, inside, edge),
                *_loops(kernel, inside, rings),
                "",
            ]
        )


def _row(kernel: Kernel, inside: Body, edge: Body) -> list[str]:
    """The innermost loop. Its edges are peeled off, so that the interior vectorises.

    Entries are visited in order, edges included, so that sums do not depend on the margins.
    """
    names = [name for name, _ in inside.pointers.values()]
    arguments = ["lo", "hi", "n", *(["lanes"] if kernel.sums else []), *names]
    arguments += [*inside.numbers.values(), *inside.masks.values()]
    left, right = inside.margins
    first, last = f"max(lo, {left})", f"min(hi, n - {right})"
    if kernel.sums:
        first, last = f"max({first}, start)", f"min({last}, start + {LANES})"
    lines = _block(f"for j in range({first}, {last}):", inside.lines)
    if kernel.sums:
        lines = _block(f"for start in range(lo - lo % {LANES}, hi, {LANES}):", lines)
    if left or right:
        at_edge = [
            f"k = select(side < {left}, side, n - {left + right + 1} + side)",
            *_block(f"if (k >= max(lo, min(side, {left}))) & (k < hi):", edge.lines),
        ]
        sides = _block(f"if side == {left}:", lines) + _block("else:", at_edge)
        lines = _block(f"for side in range({left + right + 1}):", sides)
    return _block(f"def row({', '.join(arguments)}):", [*lines, "keep_loops_rolled()"])


def _block(head: str, lines: list[str]) -> list[str]:
    return [head, *(f"    {line}" for line in lines or ["pass"])]


def _loops(kernel: Kernel, body: Body, rings: set[Node]) -> list[str]:
    """The outer loops, over the part lo ≤ i0 < hi of the grid."""
    depth = len(kernel.grid)
    header = [*(f"n{d}" for d in range(depth)), "group", "groups", "ring"]
    lines = ["table = pointer(integers, int64(0))", "values = pointer(numbers, 0.0)"]
    lines += [f"{name} = table[{k}]" for k, name in enumerate(header)]
    for k, (node, name) in enumerate(body.numbers.items()):
        lines.append(
            f"{name} = {f'values[{k}] != 0' if node.dtype == BOOL else f'real(values[{k}])'}"
        )
    entry, pointers, positions = len(header), [], dict[str, str]()
    for _, (node, prefix) in body.pointers.values():
        names = []
        for loop in (item for item in prefix if isinstance(item, Loop)):
            position = loop.text(f"i{loop.depth}", f"n{loop.depth}")
            if node in rings and loop.depth == 0:
                position = f"pointer(ring, int64(0))[{position}]"
            names.append(positions.setdefault(position, f"r{len(positions)}") + ",")
        example = "uint8(0)" if node.dtype == BOOL else "0.0" if _is_wide(node) else "zero"
        pointers.append(f"row_start(table, {entry}, ({' '.join(names)}), {example})")
        entry += 1 + len(names)
    lo, hi = ("top", "min(top + group, hi)") if kernel.sums else ("lo", "hi")
    arguments = [f"{lo}, {hi}" if depth == 1 else f"0, n{depth - 1}", f"n{depth - 1}"]
    arguments += [
        *(["lanes"] if kernel.sums else []),
        *pointers,
        *body.numbers.values(),
        *body.masks,
    ]
    nest = [f"{name} = {position}" for position, name in positions.items()]
    nest += [f"row({', '.join(arguments)})"]
    for d in reversed(range(depth - 1)):
        nest = _block(f"for i{d} in range({f'n{d}' if d else f'{lo}, {hi}'}):", nest)
    if count := len(kernel.sums):
        lines.append(f"lanes = zeros_on_stack({count * LANES})")
        store = (
            f"pointer(totals, 0.0)[k * groups + top // group] = drain(lanes, k * {LANES}, {LANES})"
        )
        nest += _block(f"for k in range({count}):", [store])
        nest = _block("for top in range(lo, hi, group):", nest)
    return _block(
        "def kernel(integers, numbers, totals, lo, hi):", [*lines, *nest, "keep_loops_rolled()"]
    )


def _is_wide(node: Node) -> bool:
    return node.dtype == node.graph.wide != node.graph.real
