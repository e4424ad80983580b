"""A formula whose value and derivatives are taken from its graph, in a run or outside one."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from operators.functions.differentiation.tracked import Tracked
from operators.functions.helpers.arguments import accepts
from spaces.arrays.backend import Array, Backend, Shape, dtype_of, is_complex, shape_of
from spaces.arrays.inputs import as_array, broadcasts_to
from spaces.arrays.tuples import flat, shaped_like
from spaces.graph.differentiation.kinks import find_kink
from spaces.graph.differentiation.tape import Tape
from spaces.graph.differentiation.ties import Tie, faulty_ties, form_of, mended
from spaces.graph.evaluation import evaluate
from spaces.graph.nodes import Graph, Node, Untraceable, ancestors, dependants, substitute
from spaces.graph.operations import ELEMENTWISE
from spaces.trust import built_in


class _Trace(NamedTuple):
    """A formula's result on new states, one for each block of its arguments."""

    tape: Tape
    inputs: list[Node]
    result: Node


@built_in
@attrs.frozen(eq=False)
class Differentiable:
    """`function(xp, *args)`, where an argument is an array or a tuple of them.

    It is traced for each call, so that its derivative always belongs to its present value.
    `by_hand` names what a user may write instead. `constant` names a declared Lipschitz constant of
    the derivative, if there is one; a formula with a kink is then refused.
    """

    function: Callable[..., Any]
    label: str
    by_hand: str
    constant: str | None = None
    _found_smooth: set[tuple[tuple[Shape, bool], ...]] = attrs.field(factory=set, init=False)
    _ties: dict[Hashable, list[Tie]] = attrs.field(factory=dict, init=False)

    def value(self, *args: Array) -> Array:
        """Return the result for real or symbolic arrays."""
        blocks = _blocks(args)
        trace = self._trace(_graph_for(blocks), args)
        return _worked_out([trace.result], trace.inputs, blocks)[0]

    def total(self, *args: Array) -> Array:
        """Return the result, which must be one real number."""
        return self._checked_number(self.value(*args))

    def gradient(self, position: int, *args: Array) -> Array:
        """Return the gradient of `total` in one of the arguments, which are single arrays."""
        blocks = _blocks(args)
        trace = self._trace(graph := _graph_for(blocks), args)
        self._checked_number(trace.result)
        slopes = self._slopes(trace, graph.lift(1.0), [trace.inputs[position]])
        self._refuse_kinks(graph.backend, args)
        return _worked_out(slopes, trace.inputs, blocks)[0]

    def adjoint_derivative(self, x: Array, y: Array) -> Array:
        """Return N′(x)*y for a function N of one argument."""
        blocks = _blocks((x, y))
        trace = self._trace(graph := _graph_for(blocks), (x,))
        if shape_of(blocks[-1]) != trace.result.shape:
            raise ValueError(
                f"{self.label} returned shape {trace.result.shape}, but `y` has shape "
                f"{shape_of(blocks[-1])}. Reshape one of them."
            )
        seed = graph.state(trace.result.shape, is_complex(blocks[-1]))
        slopes = self._slopes(trace, seed, trace.inputs)
        self._refuse_kinks(graph.backend, (x,))
        return shaped_like(x, _worked_out(slopes, [*trace.inputs, seed], blocks))

    def partner(self, x: Array) -> Array | None:
        """Return zeros like the arrays that the second argument is combined with, if they agree."""
        backend = Backend.of(x)
        try:
            trace = self._trace(_graph_for([x]), (x, backend.zeros((), dtype_of(x))))
        except Exception:  # A single number cannot stand for it.
            return None
        nodes = ancestors([trace.result])
        numbers = {node for node in dependants(nodes, trace.inputs[1:]) if not node.shape}
        met = [n for n in nodes if n.op in ELEMENTWISE and n.shape and numbers & set(n.args)]
        if not met or not all(broadcasts_to(node.shape, met[0].shape) for node in met):
            return None
        return backend.zeros(met[0].shape, met[0].dtype)

    def _trace(self, graph: Graph, args: Sequence[Array]) -> _Trace:
        # New states keep apart two arguments that are one node, or of which one depends on the other.
        inputs = [graph.state(shape_of(block), is_complex(block)) for block in _blocks(args)]
        tape = Tape()
        tracked = shaped_like(tuple(args), (Tracked(node, tape) for node in inputs))
        try:
            # NumPy hands its functions on to the symbols, whatever device the run is on.
            result = self.function(np, *(tuple(a) if isinstance(a, tuple) else a for a in tracked))
        except Exception as error:
            if isinstance(self.function, np.ufunc) or not accepts(self.function, 1 + len(args)):
                raise TypeError(
                    f"{self.label} must take the array namespace and then "
                    f"{'`x`' if len(args) == 1 else '`x` and `y`'}, as `lambda xp, x: xp.exp(x)` does."
                ) from error
            if not isinstance(error, Untraceable):
                self._try_on_ones(graph, args, inputs)
            raise self._refusal(error) from error
        if result is None or isinstance(result, (tuple, list)):
            raise TypeError(
                f"{self.label} returned {'None' if result is None else 'several arrays'}. It must "
                "return one array or number; `xp.stack` joins several."
            )
        node = graph.lift(result)
        dtype = graph.complex if is_complex(node) else graph.real
        return _Trace(tape, inputs, graph.expand(node, node.shape, dtype))

    def _try_on_ones(self, graph: Graph, args: Sequence[Array], inputs: Sequence[Node]) -> None:
        """Let a mistake that has nothing to do with tracing raise its own error."""
        ones = (graph.backend.zeros(x.shape, x.dtype) + 1 for x in inputs)
        with np.errstate(all="ignore"):
            self.function(graph.backend.xp, *shaped_like(tuple(args), ones))

    def _by_rules(self, trace: _Trace, seed: Node, inputs: Sequence[Node]) -> list[Node]:
        try:
            return trace.tape.pullback(trace.result, seed, inputs)
        except Untraceable as error:
            raise self._refusal(error) from error

    def _slopes(self, trace: _Trace, seed: Node, inputs: Sequence[Node]) -> list[Node]:
        slopes = self._by_rules(trace, seed, inputs)
        key = form_of(trace.result), *(x is y for x in inputs for y in trace.inputs)
        if key not in self._ties:
            self._ties[key] = faulty_ties(trace.result, slopes, trace.inputs)
        return mended(trace.result, slopes, self._ties[key])

    def _refusal(self, error: Exception) -> TypeError:
        is_known = isinstance(error, Untraceable)
        cause = str(error) if is_known else f"on a symbolic array it raises {error!r}"
        return TypeError(
            f"{self.label} cannot be differentiated, because {cause}. Write it with arithmetic, "
            "the elementary functions of `xp`, `xp.where`, `xp.stack`, sums and the maps that "
            f"`linear` gives, or write {self.by_hand} yourself."
        )

    def _checked_number(self, result: Array) -> Array:
        if shape_of(result) or is_complex(result):
            found = f"shape {shape_of(result)}" if shape_of(result) else "a complex number"
            raise ValueError(
                f"{self.label} returned {found}, but it must return one real number. Use `xp.sum` "
                "and `xp.real`."
            )
        return result

    def _refuse_kinks(self, backend: Backend, args: Sequence[Array]) -> None:
        key = tuple((shape_of(block), is_complex(block)) for block in _blocks(args))
        if self.constant is None or key in self._found_smooth:
            return
        trace = self._trace(graph := Graph(backend.widest, backend), args)
        seed = graph.state(trace.result.shape, is_complex(trace.result))
        kink = find_kink(trace.result, self._by_rules(trace, seed, trace.inputs), trace.inputs)
        if kink is not None:
            raise ValueError(
                f"`{self.constant}` declares that {self.label} is smooth, but {kink}. Make the "
                "nonsmooth part a term with a prox, such as `L1` or `L21`, or round it off, as in "
                f"`xp.sqrt(x**2 + 0.01)`. Without `{self.constant}`, no theorem covers the run."
            )
        self._found_smooth.add(key)


def _blocks(args: Sequence[Array]) -> list[Array]:
    return [as_array(block, "x") for block in flat(tuple(args))]


def _graph_for(blocks: Sequence[Array]) -> Graph:
    """Return the graph of the run, or a new one for real arrays."""
    graph = next((block.graph for block in blocks if isinstance(block, Node)), None)
    return graph or Graph(dtype_of(blocks[0]), Backend.of(blocks[0]))


def _worked_out(roots: list[Node], states: Sequence[Node], blocks: Sequence[Array]) -> list[Array]:
    """Return `roots` with `blocks` in place of `states`."""
    given = dict(zip(states, blocks, strict=True))
    if not any(isinstance(block, Node) for block in blocks):
        return evaluate(roots, given)
    expand = roots[0].graph.expand
    return substitute(roots, {s: expand(block, s.shape, s.dtype) for s, block in given.items()})
