"""The expression graph. Equal expressions are one node, so nothing is computed twice."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import DTypeLike

from spaces.arrays.backend import Array, Backend, Namespace, Shape, Symbolic, floating
from spaces.arrays.opaque import NeedsArrays, opaque_space
from spaces.graph.operations import ELEMENTWISE, Kind, Op
from spaces.hooks import Hook

# An axis up to this length can be written out entry by entry, as for a gradient's components.
SHORT_AXIS = 16

BOOL = np.dtype(bool)

# These give a Python number if all their arguments are such.
_KEEPS_NUMBERS = {Op.PARAMETER, Op.NUMBER, *ELEMENTWISE} - {Op.COPY}
_index_of, _host_of = operator.attrgetter("index"), operator.attrgetter("host")


class Untraceable(TypeError):
    """A formula asked a symbolic array for something that only real entries can give."""


def _binary(op: Op, *, swap: bool = False) -> Callable[[Node, Any], Node]:
    def method(self: Node, other: object) -> Node:
        if swap:
            return self.graph.elementwise(op, other, self)
        return self.graph.elementwise(op, self, other)

    return method


class Node(Symbolic):
    """A symbolic array: an operation, its arguments, and the shape and dtype of its result.

    `Op` says what `info` holds. A `host` node is a Python number that is known before the step
    starts.
    """

    __slots__ = ("args", "dtype", "graph", "host", "index", "info", "op", "shape")
    __array_ufunc__ = None

    def __init__(
        self,
        graph: Graph,
        op: Op,
        args: tuple[Node, ...],
        shape: tuple[int, ...],
        dtype: np.dtype,
        info: Any = None,
    ) -> None:
        self.graph, self.op, self.args = graph, op, args
        self.shape, self.dtype, self.info = shape, dtype, info
        self.index = next(graph.counter)
        self.host: bool = op in _KEEPS_NUMBERS and all(map(_host_of, args))

    __add__, __radd__ = _binary(Op.ADD), _binary(Op.ADD, swap=True)
    __sub__, __rsub__ = _binary(Op.SUBTRACT), _binary(Op.SUBTRACT, swap=True)
    __mul__, __rmul__ = _binary(Op.MULTIPLY), _binary(Op.MULTIPLY, swap=True)
    __truediv__, __rtruediv__ = _binary(Op.DIVIDE), _binary(Op.DIVIDE, swap=True)
    __lt__, __gt__ = _binary(Op.LESS), _binary(Op.LESS, swap=True)
    __le__, __ge__ = _binary(Op.LESS_EQUAL), _binary(Op.LESS_EQUAL, swap=True)
    __and__, __or__ = _binary(Op.LOGICAL_AND), _binary(Op.LOGICAL_OR)
    __eq__, __ne__ = _binary(Op.EQUAL), _binary(Op.NOT_EQUAL)  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __array_namespace__(self) -> Namespace:
        return tracer_of(self.graph)

    def lifted(self, data: Array) -> Node:
        return self.graph.lift(data)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def real(self) -> Node:
        return self.graph.elementwise(Op.REAL, self)

    @property
    def imag(self) -> Node:
        return self.graph.elementwise(Op.IMAG, self)

    def __neg__(self) -> Node:
        return self.graph.elementwise(Op.NEGATIVE, self)

    def __abs__(self) -> Node:
        return self.graph.elementwise(Op.ABS, self)

    def __invert__(self) -> Node:
        return self.graph.elementwise(Op.LOGICAL_NOT, self)

    def __pow__(self, exponent: object) -> Node:
        if isinstance(exponent, (int, float)) and exponent in (1, 2):
            base = 1.0 * self if self.dtype == BOOL else self
            return base if exponent == 1 else base * base
        return self.graph.elementwise(Op.POW, self, exponent)

    def __rpow__(self, base: object) -> Node:
        return self.graph.elementwise(Op.POW, base, self)

    def __getitem__(self, index: object) -> Node:
        """Take single entries along short axes, as in `v[..., 1]`, or add axes, as in `v[:, None]`."""
        items = list(index) if isinstance(index, tuple) else [index]
        for position, item in enumerate(items):
            if item is Ellipsis:
                taken = sum(other is not None for other in items) - 1
                items[position : position + 1] = [slice(None)] * (self.ndim - taken)
                break
        node, axis = self, sum(item is not None for item in items)
        for item in reversed(items):
            axis -= item is not None
            if item is None:
                stacked = self.graph.stack([node], axis)
                node = stacked != 0 if node.dtype == BOOL else stacked
            elif type(item) is int:
                node = self.graph.pick(node, axis, item)
            elif not (isinstance(item, slice) and item == slice(None)):
                raise Untraceable("it slices an array")
        return node

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise Untraceable("it reads the values of an array")

    __bool__ = __float__ = __array__ = __iter__ = _refuse

    def __repr__(self) -> str:
        return f"<{self.op} {self.index}: {self.dtype}{list(self.shape)}>"


class Graph:
    """Makes the nodes of one run, in one precision on one `Backend`. Long sums are `wide`."""

    def __init__(self, precision: DTypeLike, backend: Backend) -> None:
        self.backend = backend
        self.real: np.dtype = floating(np.dtype(precision), False)
        self.rounding = float(np.finfo(self.real).eps)
        self.complex: np.dtype = floating(self.real, True)
        self.wide: np.dtype = backend.widest
        self.counter = itertools.count()
        self.formula: str | Callable[[], str] = "a formula"  # The label of the one being traced.
        self._known: dict[Hashable, Node] = {}
        # A run traces its step once for each variant, and mostly asks for the same again.
        self._applied: dict[Hashable, Node] = {}

    def node(
        self,
        op: Op,
        args: Iterable[Node],
        shape: tuple[int, ...],
        dtype: np.dtype,
        info: object = None,
    ) -> Node:
        """Return the one node for this operation on these arguments."""
        args = tuple(args)
        key = op, tuple(map(_index_of, args)), shape, dtype, info
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Node(self, op, args, shape, dtype, info)
        return node

    def state(self, shape: tuple[int, ...], complex_valued: bool = False) -> Node:
        """Return a new array that lives from one step to the next."""
        return Node(self, Op.STATE, (), shape, self.complex if complex_valued else self.real)

    def parameter(self) -> Node:
        """Return a new number that may change between steps."""
        return Node(self, Op.PARAMETER, (), (), self.real)

    def lift(self, value: Any) -> Node:
        """Return the node for a number or for an array of data."""
        if type(value) is Node:
            return value
        if type(value) in (float, int):
            return self.node(Op.NUMBER, (), (), self.real, float(value))
        if isinstance(value, Symbolic):
            return cast(Node, value.bare)
        if isinstance(value, list):
            value = np.asarray(value)
        key: Hashable = "constant", id(value)  # The node keeps the array, and so its id, alive.
        if isinstance(value, complex):
            key, value = ("complex", value), np.asarray(value)
        if key in self._known:
            return self._known[key]
        kind = str(getattr(value, "dtype", "")).rpartition(".")[2]
        on_host = isinstance(value, (np.ndarray, np.generic))
        if not kind or (on_host and value.shape == () and "complex" not in kind):
            return self.node(Op.NUMBER, (), (), self.real, float(value))
        dtype = BOOL if kind == "bool" else self.complex if "complex" in kind else self.real
        self._known[key] = Node(self, Op.CONSTANT, (), tuple(value.shape), dtype, value)
        return self._known[key]

    def elementwise(self, op: Op, *operands: object) -> Node:
        """Return the node for a function of the array API standard, with broadcasting."""
        args = list(map(self.lift, operands))
        on_truths = ELEMENTWISE[op].on_truths
        # Truth values on the host are Python's, which count as numbers.
        if on_truths and all(map(_is_truth, operands, args)) and not all(map(_host_of, args)):
            return self.elementwise(on_truths, args[0], args[-1])
        key = op, *map(_index_of, args)
        if (node := self._applied.get(key)) is None:
            node = self._applied[key] = self._apply(op, args)
        return node

    def _apply(self, op: Op, args: list[Node]) -> Node:
        """Return `op` of some nodes, after the conversions that its kind asks for."""
        if op is Op.SIGN and not self.backend.is_host:
            # array-api-compat's `sign` for CuPy assigns through a mask, which waits for the device.
            (x,) = args
            return self.elementwise(
                Op.WHERE, x > 0, 1.0, self.elementwise(Op.WHERE, x < 0, -1.0, x)
            )
        simpler = _simplify(op, args)
        if simpler is not None:
            return simpler
        shape = _common_shape([arg.shape for arg in args])
        if (space := opaque_space(shape)) is not None and not _is_linear(op, args):
            raise NeedsArrays(f"`{op}`", space)
        kind = ELEMENTWISE[op].kind
        first = len(args) if kind is Kind.LOGICAL else int(op is Op.WHERE)  # Truth values.
        if first:
            args[:first] = [arg if arg.dtype == BOOL else arg != 0 for arg in args[:first]]
        dtypes = {arg.dtype for arg in args}
        if first and dtypes == {BOOL}:
            return self.node(op, args, shape, BOOL)
        any_complex = any(dtype.kind == "c" for dtype in dtypes)
        if any_complex and kind not in (Kind.ARITHMETIC, Kind.TO_REAL):
            raise Untraceable(f"it takes `{op}` of complex numbers")
        stays_wide = not shape and not any_complex and self.wide in dtypes
        real = self.wide if stays_wide else self.real
        for position, arg in enumerate(args[first:], first):
            if arg.host and arg.dtype == BOOL:
                args[position] = self.elementwise(Op.WHERE, arg, 1.0, 0.0)
            elif not arg.host and arg.dtype not in (real, self.complex):
                args[position] = self.node(Op.COPY, [arg], arg.shape, real)
        if kind is Kind.COMPARISON:
            return self.node(op, args, shape, BOOL)
        stays_complex = any_complex and kind is Kind.ARITHMETIC
        return self.node(op, args, shape, self.complex if stays_complex else real)

    def expand(self, value: object, shape: tuple[int, ...], dtype: np.dtype) -> Node:
        """Return `value` broadcast to `shape` and converted to `dtype`."""
        node = self.lift(value)
        if (node.shape, node.dtype) == (shape, dtype) and not node.host:
            return node
        if _common_shape([node.shape, shape]) != shape:
            raise ValueError(f"An array of shape {node.shape} stands where {shape} is needed.")
        if node.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("Complex values stand where real ones are needed. Start complex.")
        return self.node(Op.COPY, [node], shape, dtype)

    def pick(self, node: Node, axis: int, position: int) -> Node:
        """Return the slice of `node` at `position` along a short axis."""
        if node.shape[axis] > SHORT_AXIS:
            raise Untraceable("it indexes a long axis")
        position = range(node.shape[axis])[position]
        if node.op is Op.STACK and node.info == axis:
            return node.args[position]
        shape = node.shape[:axis] + node.shape[axis + 1 :]
        return self.node(Op.PICK, [node], shape, node.dtype, (axis, position))

    def stack(self, parts: Iterable[object], axis: int) -> Node:
        """Return `parts` joined along a new, short axis."""
        nodes = [self.lift(part) for part in parts]
        if len(nodes) > SHORT_AXIS:
            raise Untraceable("it stacks many arrays")
        shape = np.broadcast_shapes(*(node.shape for node in nodes))
        dtype = self.complex if any(node.dtype.kind == "c" for node in nodes) else self.real
        axis %= len(shape) + 1
        args = [self.expand(node, shape, dtype) for node in nodes]
        return self.node(Op.STACK, args, (*shape[:axis], len(args), *shape[axis:]), dtype, axis)


tracer_of: Hook[[Graph], Namespace] = Hook()


def _common_shape(shapes: Iterable[Shape]) -> Shape:
    distinct = set(filter(None, shapes))
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    for shape in distinct:
        if (space := opaque_space(shape)) is not None:
            raise NeedsArrays("Arithmetic with an array, or with another space's vector,", space)
    return np.broadcast_shapes(*distinct)


def _is_linear(op: Op, args: list[Node]) -> bool:
    """Say whether a space's `combine` can do an operation."""
    if op in (Op.ADD, Op.SUBTRACT):
        return all(arg.shape or (arg.op is Op.NUMBER and arg.info == 0) for arg in args)
    if op is Op.MULTIPLY:
        return not all(arg.shape for arg in args)
    return op is Op.NEGATIVE or (op is Op.DIVIDE and not args[1].shape)


def _is_truth(operand: object, node: Node) -> bool:
    return node.dtype == BOOL or isinstance(operand, (bool, np.bool_))


def _simplify(op: Op, args: list[Node]) -> Node | None:
    """Drop operations that do nothing, such as subtracting a shift of zero."""
    if args[0].dtype == BOOL or args[-1].dtype == BOOL:
        return None
    neutral = ELEMENTWISE[op].neutral
    if neutral is None:
        return args[0] if op in (Op.CONJ, Op.REAL) and args[0].dtype.kind != "c" else None
    for position in (1, 0):
        arg, other = args[position], args[1 - position]
        if arg.op is not Op.NUMBER:
            continue
        if arg.info == neutral and (position or op in (Op.ADD, Op.MULTIPLY)):
            return other
        if arg.info == 0 and op is Op.MULTIPLY and other.host:
            return arg
    return None


def ancestors(roots: Iterable[Node]) -> list[Node]:
    """Return `roots` and all that they depend on, each after its arguments."""
    seen = dict.fromkeys(roots)
    pending = list(seen)
    while pending:
        for arg in pending.pop().args:
            if arg not in seen:
                seen[arg] = None
                pending.append(arg)
    return sorted(seen, key=_index_of)


def dependants(nodes: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """Return `sources`, and what depends on them among `nodes`, which come after their arguments."""
    found = set(sources)
    for node in nodes:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def substitute(roots: list[Node], replacements: dict[Node, Node]) -> list[Node]:
    """Return `roots` with each key of `replacements` exchanged for its value."""
    if not replacements:
        return list(roots)
    image: dict[Node, Node] = {}
    for node in ancestors(roots):
        if node in replacements:
            image[node] = replacements[node]
        elif all(image[arg] is arg for arg in node.args):
            image[node] = node
        elif node.op is Op.PICK:
            image[node] = node.graph.pick(image[node.args[0]], *node.info)
        else:
            args = [image[arg] for arg in node.args]
            image[node] = node.graph.node(node.op, args, node.shape, node.dtype, node.info)
    return [image[root] for root in roots]
