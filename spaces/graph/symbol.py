"""The symbolic array that a user's `Iteration` gets. NumPy's own functions trace through it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import numpy as np

from spaces.arrays.backend import Array, Namespace, Shape, Symbolic, is_complex, like, namespace
from spaces.arrays.opaque import opaque_space
from spaces.arrays.tuples import VectorTuple
from spaces.graph.nodes import Node, Untraceable
from spaces.graph.operations import Op
from spaces.graph.primitives import inner
from spaces.graph.routine import Routine

_RENAMED = {"absolute": "abs", "conjugate": "conj", "power": "pow", "invert": "logical_not"}
_RENAMED |= {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "amax": "max", "amin": "min"}
_RENAMED |= {"arctan2": "atan2", "rint": "round"}
_IN_THE_TRACER = ("where", "clip", "sum", "max", "min", "zeros_like", "ones_like", "real", "imag")
_ON_ANY_VECTOR = ("add", "subtract", "multiply", "divide", "negative", "zeros_like", "copy")


def _method(function: Callable[..., Array], *, swap: bool = False) -> Callable[..., "Symbol"]:
    def method(self: "Symbol", *args: object, **options: object) -> "Symbol":
        if any(isinstance(arg, tuple) for arg in args) and isinstance(function, np.ufunc):
            return NotImplemented  # A tuple of blocks takes a number into each of them.
        return self._traced(function.__name__, (*args, self) if swap else (self, *args), options)

    return method


def _in_place(function: np.ufunc) -> Callable[["Symbol", object], "Symbol"]:
    def method(self: "Symbol", other: object) -> "Symbol":
        result = self._traced(function.__name__, (self, other), {})
        if not self.shape:
            return result
        if self.node.op is Op.PICK or self._has_views:
            raise Untraceable("it writes into a part of an array")
        self.node = result.node  # As in NumPy, every other name for this array sees it.
        return self

    return method


class Symbol(Symbolic):
    """Stands for an array or a number. Whatever needs its entries raises `Untraceable`."""

    __slots__ = ("_has_views", "node")

    def __init__(self, node: Node) -> None:
        self.node, self._has_views = node, False

    @property
    def bare(self) -> Node:
        return self.node

    @property
    def shape(self) -> Shape:
        return self.node.shape

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    ndim = property(lambda self: self.node.ndim)
    size = property(lambda self: self.node.size)
    real, imag = property(_method(np.real)), property(_method(np.imag))
    sum, max, min = _method(np.sum), _method(np.max), _method(np.min)
    clip, conj = _method(np.clip), _method(np.conj)
    __neg__, __abs__, __invert__ = map(_method, (np.negative, np.abs, np.invert))
    __add__, __radd__ = _method(np.add), _method(np.add, swap=True)
    __sub__, __rsub__ = _method(np.subtract), _method(np.subtract, swap=True)
    __mul__, __rmul__ = _method(np.multiply), _method(np.multiply, swap=True)
    __truediv__, __rtruediv__ = _method(np.divide), _method(np.divide, swap=True)
    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.divide)
    __pow__, __rpow__ = _method(np.power), _method(np.power, swap=True)
    __matmul__, __rmatmul__ = _method(np.matmul), _method(np.matmul, swap=True)
    __lt__, __le__ = _method(np.less), _method(np.less_equal)
    __gt__, __ge__ = _method(np.greater), _method(np.greater_equal)
    __and__, __or__ = _method(np.bitwise_and), _method(np.bitwise_or)
    __eq__, __ne__ = _method(np.equal), _method(np.not_equal)  # type: ignore[assignment]

    def copy(self) -> "Symbol":
        return self.beside(self.node)

    def beside(self, node: Node) -> "Symbol":
        """Return a symbol of this kind for another node."""
        return Symbol(node)

    def __getitem__(self, index: object) -> "Symbol":
        self._has_views = True
        return self.beside(self.node[index])

    def __array_namespace__(self, api_version: str | None = None) -> Namespace:
        return np

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Array:
        if any(isinstance(arg, VectorTuple) for arg in inputs):
            return NotImplemented
        if method != "__call__" or options:
            raise Untraceable(f"it uses `{ufunc.__name__}` in place, or to reduce")
        return self._traced(ufunc.__name__, inputs, {})

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object],
        options: Mapping[str, object],
    ) -> Array:
        if any(isinstance(arg, VectorTuple) for arg in args):
            return NotImplemented
        name = _RENAMED.get(function.__name__, function.__name__)
        if name not in (*_IN_THE_TRACER, "copy", "norm", "vdot", "dot", "stack"):
            raise Untraceable(f"it uses `{function.__name__}`")
        return self._traced(name, args, options)

    def _traced(
        self, name: str, given: Sequence[object], options: Mapping[str, object]
    ) -> "Symbol":
        xp, lift = namespace(self.node), self.node.graph.lift
        args = [arg.node if isinstance(arg, Symbol) else arg for arg in given]
        first, last = args[0], args[-1]
        if name in ("norm", "vdot", "dot", "matmul", "copy") and options:
            raise Untraceable(f"it gives `{name}` options")
        if opaque_space(self.shape) is not None and name not in _ON_ANY_VECTOR:
            raise Untraceable(f"it uses `{name}` on vectors that are no arrays")
        if name == "copy":
            return self.copy()
        if name == "power":
            return self.beside(lift(first) ** last)
        if name == "norm" and len(args) == 1:
            return self.beside(xp.sqrt(inner(first, first)))
        if name in ("vdot", "dot", "matmul"):
            return self.beside(_product(first, last, lift, flat=name == "vdot"))
        return self.beside(lift(getattr(xp, _RENAMED.get(name, name))(*args, **options)))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        what = "reads the values of an array" if self.shape else "needs a plain number"
        raise Untraceable(f"it {what}, as `if` and the `math` module do")

    __bool__ = __float__ = __int__ = __index__ = __array__ = __iter__ = __mod__ = _refuse
    __hash__ = _refuse  # A lookup by its identity would silently miss.


def traced_call(function: Callable[[Array], Array], x: Node, shape: Shape) -> Node:
    """Return what a user's NumPy code makes of `x`, or raise `Untraceable`."""
    try:
        result = function(Symbol(x))
    except Untraceable:
        raise
    except Exception as error:  # A real mistake shows again on real arrays.
        raise Untraceable("it cannot be traced") from error
    if not isinstance(result, Symbol) or result.shape != shape:
        raise Untraceable("it cannot be traced")
    return result.node


def _product(a: Array, b: Array, lift: Callable[[Array], Node], *, flat: bool) -> Node:
    if a.shape == b.shape and (flat or len(a.shape) == 1) and not (is_complex(a) or is_complex(b)):
        return inner(lift(a), b)
    if flat or not isinstance(a, np.ndarray) or a.ndim != 2 or b.shape != a.shape[1:]:
        raise Untraceable("it multiplies arrays in a way that only `linear` maps can")
    routine = Routine(lambda M, x: like(M, x) @ x, "matmul", "a matrix", "it is not a stencil")
    return routine(a, b, shape=a.shape[:1], complex_valued=is_complex(a) or is_complex(b))
