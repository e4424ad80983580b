"""A compiled step: instructions bound to buffers, and the exchange that ends the step."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from spaces.graph.nodes import BOOL, Node, ancestors
from spaces.graph.operations import ELEMENTWISE, Op
from spaces.graph.routine import Author
from splitting.engines import array
from splitting.engines.engine import Engine
from splitting.engines.storage import Pool, Slot, allocate, exchanges, kind_of


class Program:
    """Computes new values for some states, and some readings, from the current states.

    `run` does the work and `commit` makes the new values current. A program with foreign code
    in it, or with `keep_old`, leaves the states untouched until then.
    """

    def __init__(
        self,
        assignments: Mapping[Node, Node],
        readings: Mapping[Hashable, Node],
        slots: dict[Node, Slot],
        pool: Pool,
        engine: Engine,
        keep_old: bool = False,
    ) -> None:
        """`slots` holds the states, parameters and constants of the run, and may gain constants."""
        assignments = _own_buffers(assignments)
        readings = {k: _copy(node) if node.op is Op.PICK else node for k, node in readings.items()}
        roots = [*assignments.values(), *readings.values()]
        nodes = ancestors(roots)
        self.author = strictest_author(nodes)
        instructions = engine.schedule(nodes, roots)

        homes = {node: slots[node] for node in (*assignments, *nodes) if node.op is Op.STATE}
        guarded = keep_old or self.author is not Author.LIBRARY
        kept = [*readings.values(), *(homes if guarded else ())]
        located = allocate(instructions, homes, assignments, kept, pool)
        for node in nodes:
            if node.op is Op.CONSTANT and node not in slots:
                slots[node] = Slot(pool.backend.put(node.info, node.dtype))
            if node.op in (Op.CONSTANT, Op.PARAMETER):
                located[node] = slots[node]
            elif node.host:
                located[node] = Slot(node.info)

        self._numbers = [
            (located[node], _on_numbers(node), [located[arg] for arg in node.args])
            for node in nodes
            if node.host and node.args
        ]
        self._code = [instruction.bind(located.__getitem__) for instruction in instructions]
        moves = {homes[cell]: located[value] for cell, value in assignments.items()}
        self._exchanges = exchanges(moves, {homes[cell]: kind_of(cell) for cell in assignments})
        self.results = {cell: located[value] for cell, value in assignments.items()}
        self.readings = {name: located[node] for name, node in readings.items()}
        self._version, self._backend = -1, pool.backend

    def run(self, version: int) -> None:
        """Do the work. `version` changes whenever a parameter does."""
        # A run that blows up is noticed by its checks.
        with np.errstate(all="ignore"), self._backend.selected():
            if version != self._version:
                self._version = version
                for slot, function, args in self._numbers:
                    slot.value = function(*[arg.value for arg in args])
            for code in self._code:
                code()

    def commit(self) -> None:
        buffers = [source.value for _, source in self._exchanges]
        for (target, _), buffer in zip(self._exchanges, buffers, strict=True):
            target.value = buffer


def strictest_author(nodes: list[Node]) -> Author:
    """Return the least trusted author among the calls in a graph."""
    return max((node.info.author for node in nodes if node.op is Op.CALL), default=Author.LIBRARY)


def _own_buffers(assignments: Mapping[Node, Node]) -> dict[Node, Node]:
    """Drop idle assignments, and copy each value whose buffer the state cannot simply take."""
    changing = {cell: value for cell, value in assignments.items() if value is not cell}
    result: dict[Node, Node] = {}
    taken: set[Node] = set()
    for cell, value in changing.items():
        if value in taken or not (array.is_computed(value) or value in changing):
            value = _copy(value)
        result[cell] = value
        taken.add(value)
    return result


def _copy(node: Node) -> Node:
    return Node(node.graph, Op.COPY, (node,), node.shape, node.dtype)


def _on_numbers(node: Node) -> Callable[..., Any]:
    if (own := ELEMENTWISE[node.op].on_numbers) is not None:
        return own
    function, convert = getattr(np, node.op), bool if node.dtype == BOOL else float
    return lambda *numbers: convert(function(*numbers))
