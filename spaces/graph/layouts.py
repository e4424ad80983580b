"""How each node of a graph is spread over MPI ranks."""

import contextlib
from collections.abc import Mapping

from spaces.distributed.layout import Layout, NeedsWholeArray
from spaces.distributed.scattered import Scattered
from spaces.distributed.team import Ranks
from spaces.graph.nodes import Node, ancestors
from spaces.graph.operations import Op


class Layouts:
    """Finds the layout in which each node arises, given those of the states."""

    def __init__(self, team: Ranks, states: Mapping[Node, Layout | None]) -> None:
        self.team, self.everywhere = team, Layout(team)
        self.known = {node: layout or self.everywhere for node, layout in states.items()}
        self.from_data: set[Node] = set()  # These are cheap to form in any layout.

    def __getitem__(self, root: Node) -> Layout:
        for node in () if root in self.known else ancestors([root]):
            if node not in self.known:
                self.known[node] = self._derive(node)
                is_formula = node.op not in (Op.STATE, Op.CALL, Op.INNER, Op.STENCIL)
                if is_formula and self.from_data.issuperset(node.args):
                    self.from_data.add(node)
        return self.known[root]

    def common(self, node: Node) -> Layout:
        """Return the layout in which the arguments of `node` meet; data give way to iterates."""
        layouts = {arg: self[arg] for arg in node.args}
        ordered = sorted(layouts, key=self.from_data.__contains__)
        return next((layouts[a] for a in ordered if layouts[a].is_scattered), self.everywhere)

    def _derive(self, node: Node) -> Layout:
        if node.op is Op.CONSTANT and isinstance(node.info, Scattered):
            return node.info.layout
        if node.op is Op.CALL and node.info.layout is not None:
            return node.info.layout
        layout = self.common(node)
        if not layout.is_scattered or node.op is Op.INNER:
            return self.everywhere
        first = node.args[0]
        if node.op is Op.STACK:
            return layout.with_new(node.info, first.ndim)
        if node.op is Op.PICK:
            along_split = node.info[0] == first.ndim + layout.axis
            return self.everywhere if along_split else layout.without(node.info[:1], first.ndim)
        if node.op is Op.CALL and node.size == first.size and layout.spans(first.shape):
            # This is a guess. A result that turns out otherwise is moved.
            with contextlib.suppress(NeedsWholeArray):
                return layout.reshaped(first.shape, node.shape)
        return layout if layout.spans(node.shape) else self.everywhere
