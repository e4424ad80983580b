"""Rewrites a graph on whole arrays as one on this rank's parts, which any engine can run."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from spaces.distributed.layout import Layout
from spaces.distributed.scattered import local_part, whole
from spaces.graph.layouts import Layouts
from spaces.graph.nodes import Node
from spaces.graph.operations import ELEMENTWISE, Op
from spaces.graph.primitives import apply_stencil
from spaces.graph.routine import Author, Routine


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
        if node.op is not Op.INNER or not layout.is_scattered:
            return None
        return node.graph.node(Op.INNER, [self.local(a, layout) for a in node.args], (), node.dtype)

    def _lower(self, node: Node, wanted: Layout, own: Layout) -> Node:
        is_plain = not own.is_scattered and not wanted.is_scattered
        if node.host or (not node.args and is_plain):
            return node
        if node.op is Op.CONSTANT:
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
        if node.op is Op.STENCIL:
            return self._call(node, own, "a halo", functools.partial(apply_stencil, node.info))
        if node.op is Op.CALL:
            run = functools.partial(_run, node.info, node.shape)
            return self._call(node, own, node.info.label, run, author=node.info.author)
        share = self.partial_sum(node)
        assert share is not None
        team = self._layouts.team
        routine = Routine(lambda x, *_: np.sum(team.gather(x)), "sum", "a sum", "it spans ranks")
        return self._in_turn(routine, [share], (), node.dtype)

    def _layout_of_arguments(self, node: Node, wanted: Layout) -> Layout | None:
        """Return the layout of the arguments from which a rank can compute `node` by itself."""
        if node.op in (Op.STATE, Op.CALL):
            return None
        if node.op is Op.INNER:
            return None if self._layouts.common(node).is_scattered else wanted
        if node.op in ELEMENTWISE or not wanted.is_scattered:
            return wanted
        if node.op is Op.PICK:
            return wanted.with_new(node.info[0], node.ndim)
        axis = node.info if node.op is Op.STACK else node.info.axis
        if axis == node.ndim + wanted.axis:
            return None
        return wanted.without([axis], node.ndim) if node.op is Op.STACK else wanted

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

        def on_parts(*parts: object) -> Any:
            return local_part(function(*map(whole, parts, layouts)), wanted)

        key: Hashable = node.index, wanted
        # A user's code is checked inside, on whole arrays.
        routine = Routine(
            on_parts, key, label, "it spans ranks", min(author, Author.LINEAR_OPERATOR)
        )
        parts = [self.local(arg) for arg in args]
        return self._in_turn(routine, parts, wanted.local_shape(node.shape), node.dtype)

    def _in_turn(self, routine: Routine, args: list[Node], shape: Any, dtype: np.dtype) -> Node:
        call = args[0].graph.node(Op.CALL, [*args, *self.calls[-1:]], shape, dtype, routine)
        self.calls.append(call)
        return call


def _run(routine: Routine, shape: tuple[int, ...], *args: Any) -> Any:
    return routine.run(args, shape)
