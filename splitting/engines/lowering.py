"""Rewrites a graph on whole arrays as one on this rank's parts, which any engine can run."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from spaces.distributed.layout import Layout, NeedsWholeArray
from spaces.distributed.scattered import Scattered, local_part, whole
from spaces.distributed.team import Ranks
from spaces.graph.nodes import ELEMENTWISE, Node, ancestors
from spaces.graph.primitives import apply_stencil
from spaces.graph.routine import Author, Routine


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
                is_formula = node.op not in ("state", "call", "inner", "stencil")
                if is_formula and self.from_data.issuperset(node.args):
                    self.from_data.add(node)
        return self.known[root]

    def common(self, node: Node) -> Layout:
        """Return the layout in which the arguments of `node` meet; data give way to iterates."""
        layouts = {arg: self[arg] for arg in node.args}
        ordered = sorted(layouts, key=self.from_data.__contains__)
        return next((layouts[a] for a in ordered if layouts[a].is_scattered), self.everywhere)

    def _derive(self, node: Node) -> Layout:
        if node.op == "constant" and isinstance(node.info, Scattered):
            return node.info.layout
        if node.op == "call" and node.info.layout is not None:
            return node.info.layout
        layout = self.common(node)
        if not layout.is_scattered or node.op == "inner":
            return self.everywhere
        first = node.args[0]
        if node.op == "stack":
            return layout.with_new(node.info, first.ndim)
        if node.op == "pick":
            along_split = node.info[0] == first.ndim + layout.axis
            return self.everywhere if along_split else layout.without(node.info[:1], first.ndim)
        if node.op == "call" and node.size == first.size and layout.spans(first.shape):
            # This is a guess. A result that turns out otherwise is moved.
            with contextlib.suppress(NeedsWholeArray):
                return layout.reshaped(first.shape, node.shape)
        return layout if layout.spans(node.shape) else self.everywhere


class Lowering:
    """Lowers the nodes of one program. `leaves` holds the local twins of states and constants.

    Any call may communicate, and an engine may order work by the local shapes. So each call
    takes the one before as an unused argument, which gives all ranks the same order.
    """

    def __init__(self, layouts: Layouts, leaves: dict[tuple[Node, Layout], Node]) -> None:
        self._layouts, self._leaves = layouts, leaves
        self._done: dict[tuple[Node, Layout], Node] = {}
        self.calls: list[Node] = []

    def local(self, node: Node, wanted: Layout | None = None) -> Node:
        """Return this rank's part of `node`, by default in the layout in which it arises."""
        own = self._layouts[node]
        wanted = wanted or own
        key = node, wanted if wanted.spans(node.shape) else self._layouts.everywhere
        if key not in self._done:
            self._done[key] = self._leaves[key] if key in self._leaves else self._lower(*key, own)
        return self._done[key]

    def partial_sum(self, node: Node) -> Node | None:
        """Return this rank's share of a sum over scattered entries; None for any other node."""
        layout = self._layouts.common(node)
        if node.op != "inner" or not layout.is_scattered:
            return None
        return node.graph.node("inner", [self.local(a, layout) for a in node.args], (), node.dtype)

    def _lower(self, node: Node, wanted: Layout, own: Layout) -> Node:
        is_plain = not own.is_scattered and not wanted.is_scattered
        if node.host or (not node.args and is_plain):
            return node
        if node.op == "constant":
            part = node.graph.lift(np.ascontiguousarray(local_part(node.info, wanted)))
            return self._leaves.setdefault((node, wanted), part)
        if wanted == own or not own.is_scattered or node in self._layouts.from_data:
            inside = self._layout_of_arguments(node, wanted)
            if inside is not None:
                args = [self.local(arg, inside) for arg in node.args]
                shape = wanted.local_shape(node.shape)
                return node.graph.node(node.op, args, shape, node.dtype, node.info)
        if wanted != own:
            return self._call(node, wanted, "a move between ranks", lambda x: x, [node])
        if node.op == "stencil":
            return self._call(node, own, "a halo", functools.partial(apply_stencil, node.info))
        if node.op == "call":
            run = functools.partial(_run, node.info, node.shape)
            return self._call(node, own, node.info.label, run, author=node.info.author)
        share = self.partial_sum(node)
        assert share is not None
        team = self._layouts.team
        routine = Routine(lambda x, *_: np.sum(team.gather(x)), "sum", "a sum", "it spans ranks")
        return self._in_turn(routine, [share], (), node.dtype)

    def _layout_of_arguments(self, node: Node, wanted: Layout) -> Layout | None:
        """Return the layout of the arguments from which a rank can compute `node` by itself."""
        if node.op in ("state", "call"):
            return None
        if node.op == "inner":
            return None if self._layouts.common(node).is_scattered else wanted
        if node.op in ELEMENTWISE or not wanted.is_scattered:
            return wanted
        if node.op == "pick":
            return wanted.with_new(node.info[0], node.ndim)
        axis = node.info if node.op == "stack" else node.info.axis
        if axis == node.ndim + wanted.axis:
            return None
        return wanted.without([axis], node.ndim) if node.op == "stack" else wanted

    def _call(
        self,
        node: Node,
        wanted: Layout,
        label: str,
        function: Callable[..., Any],
        args: list[Node] | None = None,
        author: Author = Author.LIBRARY,
    ) -> Node:
        """Return a call that shows `function` whole arrays, and keeps this rank's part."""
        args = args or list(node.args)
        layouts = [self._layouts[arg] for arg in args]

        def on_parts(*parts: Any) -> Any:
            return local_part(function(*map(whole, parts, layouts)), wanted)

        key: Hashable = node.index, wanted
        # A user's code is checked inside, on whole arrays.
        routine = Routine(
            on_parts, key, label, "it spans ranks", min(author, Author.LINEAR_OPERATOR)
        )
        parts = [self.local(arg) for arg in args]
        return self._in_turn(routine, parts, wanted.local_shape(node.shape), node.dtype)

    def _in_turn(self, routine: Routine, args: list[Node], shape: Any, dtype: np.dtype) -> Node:
        call = args[0].graph.node("call", [*args, *self.calls[-1:]], shape, dtype, routine)
        self.calls.append(call)
        return call


def _run(routine: Routine, shape: tuple[int, ...], *args: Any) -> Any:
    return routine.run(args, shape)
