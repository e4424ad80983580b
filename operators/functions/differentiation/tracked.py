"""The symbolic array on which a formula is differentiated."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from operators.maps.base.partners import Formal
from spaces import ArraySpace
from spaces.arrays.backend import Array, Symbolic
from spaces.graph.differentiation.compound import COMPOUND, indexed
from spaces.graph.differentiation.tape import Tape
from spaces.graph.nodes import Node, Untraceable
from spaces.graph.symbol import Symbol

# NumPy would write through the results of these.
_VIEWS = "reshape", "ravel", "transpose", "expand_dims", "flip"


class Tracked(Symbol, Formal):
    """A `Symbol` that takes more of NumPy, and notes on a tape how to go back through linear maps."""

    def __init__(self, node: Node, tape: Tape) -> None:
        super().__init__(node)
        self.tape = tape

    def beside(self, node: Node) -> Self:
        return type(self)(node, self.tape)

    def leading_to(self, result: Node, adjoint_derivative: Callable[[Node], Node]) -> Self:
        """Return the result of a map of this array alone, whose derivative is known."""
        return self.beside(self.tape.note(result, (self.node, adjoint_derivative)))

    def mapped(self, L: Any) -> Self:
        def transposed(y: Node) -> Node:
            # Slopes are Euclidean, but the adjoint holds in the inner products of the spaces.
            y = L.codomain.raised(y) if isinstance(L.codomain, ArraySpace) else y
            x = L.apply(y, adjoint=True)
            return L.domain.lowered(x) if isinstance(L.domain, ArraySpace) else x

        return self.leading_to(L(Symbol(self.node)).node, transposed)

    def evaluated(self, A: object) -> NoReturn:
        raise Untraceable(f"it calls the operator {A!r}, whose derivative is not known")

    def resolved(self, A: object, step: object) -> NoReturn:
        raise Untraceable("it calls a prox, whose derivative is not known")

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise Untraceable("it needs a real array, as `xp.array` and other libraries do")

    def __float__(self, *_: object, **__: object) -> NoReturn:
        raise Untraceable("it needs a plain number, as `float` and the `math` module do")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:  # type: ignore[override]
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: object) -> Self:
        self._has_views = True
        part = self.beside(indexed(self.tape, self.node, index))
        part._has_views = True
        return part

    def __setitem__(self, index: object, value: object) -> NoReturn:
        raise Untraceable("it writes into an array, where `xp.where` or `xp.stack` could make one")

    @property
    def T(self) -> Symbol:
        return self._traced("transpose", [self], {})

    def reshape(self, *shape: Any) -> Symbol:
        return self._traced("reshape", [self, shape if len(shape) > 1 else shape[0]], {})

    def ravel(self) -> Symbol:
        return self._traced("ravel", [self], {})

    def flatten(self) -> Symbol:
        return self.beside(self.node).ravel()

    def __pos__(self) -> Symbol:
        return self.copy()

    def mean(self, *args: object, **options: object) -> Symbol:
        return self._traced("mean", [self, *args], options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object],
        options: Mapping[str, object],
    ) -> Array:
        if function in (np.shape, np.ndim, np.size):
            return function(np.broadcast_to(0, self.shape), *args[1:], **options)
        return self._traced(function.__name__, args, options)

    def _traced(self, name: str, given: Sequence[object], options: Mapping[str, object]) -> Symbol:
        if name not in COMPOUND:
            return super()._traced(name, given, options)
        function, operands = COMPOUND[name]
        args = [*map(self._lifted, given[:operands]), *given[operands:]]
        result = self.beside(function(self.tape, *args, **options))
        if name in _VIEWS:
            self._has_views = result._has_views = True
        return result

    def _lifted(self, operand: Any) -> Node | list[Node]:
        lift = self.node.graph.lift
        is_list = isinstance(operand, (list, tuple))
        if is_list and any(isinstance(part, Symbolic) for part in operand):
            return list(map(lift, operand))
        return lift(operand)
