"""A user's smooth function K(u, v) of two arrays, known by its gradients."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from operators.functions.differentiation.differentiable import Differentiable
from operators.functions.differentiation.tracked import Tracked
from spaces.arrays.backend import (
    Array,
    Backend,
    Shape,
    copy,
    dtype_of,
    is_complex,
    namespace,
    shape_of,
)
from spaces.arrays.inputs import as_array, as_number
from spaces.graph.nodes import Node
from spaces.graph.routine import Author, Routine, traced_or_called
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False)
class Formula:
    """A user's callable. If it is `traced` it takes the array namespace first, and may fuse."""

    function: Callable[..., Any] = attrs.field()
    label: str
    traced: bool

    @function.validator
    def _is_callable(self, _: object, function: object) -> None:
        if not callable(function):
            raise TypeError(f"{self.label} must be a function, not {type(function).__name__}.")

    def on_arrays(self, *args: Array) -> Any:
        return self.function(namespace(args[0]), *args) if self.traced else self.function(*args)

    def probe(self, *args: Array) -> Array:
        """Return the result for real arrays, whatever its shape."""
        result = self.on_arrays(*map(copy, args))
        if result is None:
            raise TypeError(f"{self.label} returned None. It must return an array.")
        return copy(as_array(result, f"the result of {self.label}"))

    def __call__(self, *args: Array, shape: Shape, complex_valued: bool) -> Array:
        reason = "it is a plain function; see `traced=True`"
        routine = Routine(self.on_arrays, self, self.label, reason, Author.USER)
        if not isinstance(args[0], Node):
            return copy(routine(*args, shape=shape))  # The user may reuse its buffer.
        if not self.traced:
            return routine(*args, shape=shape, complex_valued=complex_valued)
        result = traced_or_called(
            self.function, routine, *args, shape=shape, complex_valued=complex_valued
        )
        if shape_of(result) != shape:
            raise ValueError(
                f"{self.label} returned shape {shape_of(result)}, but shape {shape} is needed. "
                "Reshape its result."
            )
        return result


def differentiable(
    value: Formula, by_hand: str, constants: dict[str, float | None]
) -> Differentiable:
    """Return a value from which derivatives are taken. `constants` are those that claim smoothness."""
    if not value.traced:
        raise TypeError(
            f"{by_hand} is missing. To have it derived from the value, pass `traced=True`, and let "
            "the function take the array namespace first, as in `lambda xp, x: xp.exp(x)`."
        )
    declared = next((name for name, number in constants.items() if number is not None), None)
    return Differentiable(value.function, value.label, by_hand, declared)


def derived(method: Callable[..., Array], label: str) -> Formula:
    """Return a method of a `Differentiable` as a formula."""
    return Formula(functools.partial(_without_namespace, method), label, True)


def _without_namespace(method: Callable[..., Array], xp: object, *args: Array) -> Array:
    return method(*args)


def constant(value: object, name: str) -> float | None:
    """Return an optional declared constant."""
    return None if value is None else as_number(value, name, at_least=0)


@built_in
@attrs.frozen(eq=False)
class GeneralKernel:
    """K(u, v) by both gradients. The constants are Lipschitz constants of ∇K and of K_v(u, ·).

    `source` is what K_v is derived from, if it is.
    """

    first: Formula
    second: Formula
    value: Formula | None
    affine: bool
    convex_concave: bool
    lipschitz: float | None
    lipschitz_y: float | None
    source: Differentiable | None = None
    _at_zero: dict[object, Formula] = attrs.field(factory=dict, init=False)

    def grad_x(self, u: Array, v: Array) -> Array:
        return self.first(u, v, shape=shape_of(u), complex_valued=is_complex(u))

    def grad_y(self, u: Array, v: Array) -> Array:
        return self.second(u, v, shape=shape_of(v), complex_valued=is_complex(v))

    def guess(self, u: Array) -> Array | None:
        """Return K_v(u, 0) with a single 0 for v, whose shape is not known, if that broadcasts."""
        if self.source is not None:
            v = self.source.partner(u)
            return None if v is None else self.grad_y(u, v)
        try:
            result = self.second.probe(u, Backend.of(u).zeros((), dtype_of(u)))
        except Exception:  # The caller then asks for `y0`.
            return None
        return result if shape_of(result) else None

    def slope(self, u: Array, like_v: Array) -> Array:
        """Return K_v(u, 0), which is K_v(u, v) for every v if K is affine in v."""
        if self.second.traced or not isinstance(u, Node):
            return self.grad_y(u, namespace(u).zeros_like(like_v))
        key = shape, dtype = like_v.shape, like_v.dtype
        if key not in self._at_zero:  # A call on u alone, so that the next step can reuse it.
            self._at_zero[key] = attrs.evolve(
                self.second, function=lambda u: self.second.function(u, Backend.of(u).zeros(*key))
            )
        return self._at_zero[key](u, shape=shape, complex_valued=dtype.kind == "c")


@built_in
@attrs.frozen(eq=False)
class MapKernel:
    """K(u, v) = Re⟨N(u), v⟩. The constants are Lipschitz constants of N and of N′.

    `source` is what both formulas are derived from, if they are.
    """

    map: Formula
    adjoint: Formula
    lipschitz: float | None
    derivative_lipschitz: float | None
    source: Differentiable | None = None
    affine = True
    convex_concave = False
    _gives_complex: dict[bool, bool] = attrs.field(factory=dict, init=False)
    _shapes: dict[Shape, Shape] = attrs.field(factory=dict, init=False)

    def __call__(self, u: Array) -> Array:
        """Return N(u) for a real array, or inside another formula that is differentiated."""
        if not isinstance(u, Tracked):
            return self.probe(u)
        return u.leading_to(self.traced(u.node), functools.partial(self.grad_x, u.node))

    def traced(self, u: Node) -> Node:
        """Return N(u) for a symbolic array, where nothing else tells the shape of the result."""
        if self.source is not None:
            return self.source.value(u)
        if u.shape not in self._shapes:
            self._shapes[u.shape] = shape_of(self._tried(u))
        return self.map(u, shape=self._shapes[u.shape], complex_valued=self.gives_complex(u))

    def probe(self, u: Array) -> Array:
        """Return N(u) for a real array, and note whether it is complex."""
        result = self.map.probe(u)
        self._gives_complex[is_complex(u)] = is_complex(result)
        return result

    def gives_complex(self, u: Array) -> bool:
        if is_complex(u) not in self._gives_complex:
            self._tried(u)
        return self._gives_complex[is_complex(u)]

    def _tried(self, u: Array) -> Array:
        """Return N(u), with ones in place of a symbolic array."""
        with np.errstate(all="ignore"):
            return self.probe(
                u.graph.backend.zeros(u.shape, dtype_of(u)) + 1 if isinstance(u, Node) else u
            )

    def grad_x(self, u: Array, v: Array) -> Array:
        if is_complex(v) and not self.gives_complex(u):  # A real N(u) meets only the real part.
            v = namespace(v).real(v)
        return self.adjoint(u, v, shape=shape_of(u), complex_valued=is_complex(u))

    def grad_y(self, u: Array, v: Array) -> Array:
        return self.map(u, shape=shape_of(v), complex_valued=self.gives_complex(u))

    slope = grad_y


Kernel = GeneralKernel | MapKernel
