"""One traced step of an `Iteration`, on a graph of its own, to be copied into a run's graph."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from operators.inclusion.mirror import mirror_updates
from spaces.arrays.backend import Array
from spaces.arrays.digest import digest
from spaces.arrays.seal import is_array
from spaces.arrays.tuples import flat, shaped_like
from spaces.graph.nodes import Graph, Node, Untraceable, ancestors
from spaces.graph.operations import Op
from spaces.graph.routine import Routine
from spaces.graph.symbol import Symbol
from spaces.trust import is_built_in
from splitting.engines.machine import Point
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Recall
from splitting.iteration.own.memory import Form
from splitting.iteration.own.rule import Rule, answering, is_whole, symbols
from splitting.iteration.sweep import sweep_of


class Gap(NamedTuple):
    """A call of `operator` at `point`, whose `result` is still to be put in."""

    operator: FixedPointOperator
    point: Point
    result: Point


class Recording:
    """`inputs` and `outputs` list the blocks of z, the arrays of the memory and its numbers.

    Each `T(z)` on all blocks is left as a gap. `form` is wider than the given one if the step
    needs that, and the recording must then be made again.
    """

    def __init__(self, rule: Rule, form: Form) -> None:
        self._graph = graph = Graph(form.blocks[0].dtype, form.blocks[0].backend)
        self._z = [graph.state(space.shape, space.is_complex) for space in form.blocks]
        arrays = [graph.state(space.shape, space.is_complex) for space in form.spaces]
        numbers = [graph.parameter() for _ in form.numbers]
        self._is_ours = is_built_in(rule.owner)
        self._gaps: dict[Node, FixedPointOperator] = {}
        with answering(self._answer):
            new, memory = rule.advance(
                symbols(self._z), form.packed(symbols(arrays), symbols(numbers))
            )
        if not is_whole(tuple(new), self._z):
            raise Untraceable("it returns other shapes than it was given")
        self.form = form.widened(memory)
        entries = self.form.unpacked(memory)
        self.inputs = [*self._z, *arrays, *numbers]
        self.outputs = [graph.lift(value) for value in (*new, *entries.arrays, *entries.numbers)]

    def _answer(self, T: FixedPointOperator, z: Array) -> Array | None:
        is_symbolic = all(isinstance(block, Symbol) for block in flat(z))
        fits = T.roles.open or T.roles.count == len(self._z)
        if not (is_symbolic and fits and is_whole(z, self._z)):
            return None
        if not self._is_ours and (sweep := sweep_of(T)) and mirror_updates(sweep.plan):
            raise Untraceable("each Bregman step must first check that it starts in the domain")
        graph, pairs = self._graph, zip(flat(z), self._z, strict=True)
        blocks = [graph.expand(block, like.shape, like.dtype) for block, like in pairs]
        gap = graph.node(Op.CALL, blocks, (), graph.real, Routine(T, id(T), "T", ""))
        is_repeat = gap not in self._gaps and any(T is other for other in self.called)
        if is_repeat and T.recall is not Recall.NOTHING:
            raise Untraceable("it calls an operator with memory twice")
        self._gaps[gap] = T
        parts = (graph.node(Op.PICK, [gap], b.shape, b.dtype, k) for k, b in enumerate(self._z))
        return shaped_like(z, map(Symbol, parts))

    @property
    def called(self) -> list[FixedPointOperator]:
        """The distinct operators that the step applies to all of z."""
        return list({id(T): T for T in self._gaps.values()}.values())

    def keeps(self, position: int) -> bool:
        """Say whether the step leaves an input as it is."""
        return self.outputs[position] is self.inputs[position]

    def counts(self, position: int) -> bool:
        """Say whether the step only adds 1 to an input."""
        return self.outputs[position] is self.inputs[position] + 1

    def replay(self, inputs: Sequence[Node], outputs: list[Node]) -> Iterator[Gap]:
        """Copy the step onto `inputs` of another graph, and put its results into `outputs`.

        The caller fills each gap as it comes. That keeps the stack short under deep nesting.
        """
        graph, image = inputs[0].graph, dict(zip(self.inputs, inputs, strict=True))
        filled: dict[Node, Point] = {}
        for node in ancestors([*self.outputs, *self._gaps]):
            if node in image:
                continue
            if node in self._gaps:
                filled[node] = []
                yield Gap(self._gaps[node], [image[arg] for arg in node.args], filled[node])
            elif not node.args:
                image[node] = graph.lift(node.info)
            elif node.args[0] in filled:
                image[node] = filled[node.args[0]][node.info]
            elif node.op is Op.PICK:
                image[node] = graph.pick(image[node.args[0]], *node.info)
            else:
                args = [image[arg] for arg in node.args]
                image[node] = graph.node(node.op, args, node.shape, node.dtype, node.info)
        outputs += [image[node] for node in self.outputs]

    def summary(self) -> list[int]:
        """Return numbers that are equal for two recordings of the same computation."""
        known = {node: k for k, node in enumerate(self.inputs)}
        for node in ancestors(self.outputs):
            if node.op is Op.CONSTANT:
                detail: object = digest(node.info) if is_array(node.info) else None
            else:
                detail = node.info.label if node.op is Op.CALL else repr(node.info)
            known.setdefault(node, hash((node.op, detail, *(known[arg] for arg in node.args))))
        return [known[node] for node in self.outputs]
