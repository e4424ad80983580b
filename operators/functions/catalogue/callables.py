"""Functions that are known by a callable: a prox, a value, a PyProximal operator or a denoiser."""

import math
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from operators.foundation.bounds import Origin
from operators.foundation.formulas import Unavailable
from operators.functions.base import Catalogued, Function
from operators.functions.differentiation.differentiable import Differentiable
from operators.functions.helpers.arguments import accepts
from operators.functions.helpers.arithmetic import common_step
from operators.monotone.callables import name_of
from spaces.arrays.backend import Array, Namespace, namespace, shape_of
from spaces.arrays.converted import converted
from spaces.arrays.inputs import as_number
from spaces.graph.routine import Author, Routine, handed_out
from spaces.trust import built_in

# PyProximal does not say which operators are convex. Its two Huber classes are left out because
# their `prox` is not the prox of their value.
_CONVEX_IN_PYPROXIMAL = frozenset(
    [
        "AffineSet",
        "Box",
        "Euclidean",
        "EuclideanBall",
        "HalfSpace",
        "Hankel",
        "Intersection",
        "L1",
        "L1Ball",
        "L2",
        "L21",
        "L21_plus_L1",
        "L2Convolve",
        "Nuclear",
        "NuclearBall",
        "Quadratic",
        "Simplex",
        "TV",
    ]
)


@runtime_checkable
class _HasProx(Protocol):
    def __call__(self, x: Array, /) -> object: ...

    def prox(self, x: Array, tau: float, /) -> Array: ...


@runtime_checkable
class PyProximalOperator(_HasProx, Protocol):
    """What all of PyProximal's operators offer."""

    def proxdual(self, x: Array, tau: float, /) -> Array: ...


@built_in
@attrs.frozen(eq=False, repr=False)
class Given(Catalogued):
    """A function whose prox, and perhaps value, are someone else's code."""

    name: str
    given_prox: Callable[[Array, Array], Array]
    given_value: Callable[[Array], float] | None
    convex: bool
    separable: bool = False
    takes_any_vector: bool = True

    def value(self, xp: Namespace, x: Array) -> float:
        if self.given_value is None:
            raise Unavailable(f"{self!r} has no value. `from_prox` takes one as `value`.")
        return converted(self.given_value(handed_out(x)))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return Routine(self._call, (id(self), "prox"), *self._labels("prox"), Author.USER)(v, step)

    def _call(self, v: Array, step: Array) -> Array:
        if not (self.separable and shape_of(step)):
            step = float(common_step(namespace(step), step))
        return self.given_prox(v, step)

    @property
    def origin(self) -> Origin:
        return Origin.DECLARED

    def __repr__(self) -> str:
        return self.name


def from_prox(
    prox: Callable[[Array, Array], Array] | PyProximalOperator,
    value: Callable[[Array], float] | None = None,
    *,
    convex: bool = True,
    separable: bool = False,
    name: str | None = None,
) -> Function:
    """Return the function f for which `prox(v, step)` minimises step·f(x) + ½‖x − v‖².

    Args:
        prox: `prox(v, step)` returns an array of the shape of `v`. A PyProximal operator, without
            `value`, is handed to `from_pyproximal`.
        value: `value(x)` returns f(x). It is needed only to evaluate f.
        convex: Whether f is convex. Certificates take your word for it.
        separable: Whether f acts entry by entry, so that `step` may be an array.
        name: What `explain` calls it.

    Returns:
        A function with a prox, and with a value if one was given.

    Raises:
        TypeError: `prox` does not take `(v, step)`, or `value` does not take `x`.

    Examples:
        >>> import splitting as sp
        >>> positive = sp.from_prox(lambda v, step: np.maximum(v, 0))
        >>> positive.conjugate.prox([2.0, -1.0])
        array([ 0., -1.])
    """
    if isinstance(prox, PyProximalOperator) and value is None:
        return from_pyproximal(prox, convex=None if convex else False)
    if not accepts(prox, 2) or isinstance(prox, PyProximalOperator):
        raise TypeError("`prox` must be a callable that takes `(v, step)` and returns an array.")
    if value is not None and not accepts(value, 1):
        raise TypeError("`value` must be a callable that takes `x` and returns a number.")
    return Given(_label("from_prox", prox, name), prox, value, bool(convex), bool(separable))


@built_in
@attrs.frozen(eq=False, repr=False)
class FromValue(Catalogued):
    """A smooth function whose gradient is derived from a user's formula for its value."""

    name: str
    source: Differentiable
    convex: bool
    smoothness: float | None
    strong_convexity: float

    def value(self, xp: Namespace, x: Array) -> float:
        return self.source.total(x)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return self.source.gradient(0, x)

    def resolve(self, v: Array, step: Array) -> Array:
        raise Unavailable(
            f"{self!r} has only a value and a gradient, and no prox. Use it as a smooth term, or "
            "give its prox to `from_prox`."
        )

    @property
    def origin(self) -> Origin:
        return Origin.DECLARED

    def __repr__(self) -> str:
        return self.name


def from_value(
    value: Callable[[Namespace, Array], Array],
    *,
    smoothness: float | None = None,
    convex: bool = False,
    strong_convexity: float = 0.0,
    name: str | None = None,
) -> Function:
    """Return the smooth function with this value. Its gradient is derived, and fuses.

    Nothing else is derived: certificates take your word for the constants, and have none without.

    Args:
        value: `value(xp, x)` returns one real number, computed with the array namespace `xp`.
        smoothness: A Lipschitz constant of the gradient, from which steps are chosen.
        convex: Whether the function is convex.
        strong_convexity: Its modulus of strong convexity. A positive one implies `convex`.
        name: What `explain` calls it.

    Returns:
        A function with a value and a gradient, and no prox.

    Raises:
        TypeError: `value` does not take `(xp, x)`; or, on first use, it cannot be differentiated.
        ValueError: The constants are negative or contradict each other; or, on first use,
            `smoothness` is declared for a `value` in which a kink is found.

    Examples:
        >>> import splitting as sp
        >>> cauchy = sp.from_value(lambda xp, x: xp.sum(xp.log1p(x**2)), smoothness=2)
        >>> cauchy.gradient([1.0, 3.0])
        array([1. , 0.6])
    """
    if not callable(value) or not accepts(value, 2) or isinstance(value, np.ufunc):
        raise TypeError(
            "`value` must be a callable that takes `(xp, x)` and returns a number, as "
            "`lambda xp, x: xp.sum(xp.exp(x))` does."
        )
    modulus = as_number(strong_convexity, "strong_convexity", at_least=0)
    if smoothness is not None:
        smoothness = as_number(smoothness, "smoothness", at_least=modulus)
    label = _label("from_value", value, name)
    by_hand = "a subclass of `Function` with a `gradient_formula`"
    source = Differentiable(value, label, by_hand, None if smoothness is None else "smoothness")
    return FromValue(label, source, bool(convex) or modulus > 0, smoothness, modulus)


def from_pyproximal(op: _HasProx, *, convex: bool | None = None) -> Function:
    """Return a PyProximal operator as a function. It sees its argument flattened.

    Args:
        op: The operator, such as `pyproximal.L1(sigma=0.5)`.
        convex: Whether it is convex. By default only PyProximal's own convex classes count as
            convex, without its two Huber classes, whose `prox` is not that of their value.

    Returns:
        A function with the operator's value and prox. An indicator's value is 0 or ∞.

    Raises:
        TypeError: `op` is not callable, or has no method `prox`.
    """
    if not isinstance(op, _HasProx):
        raise TypeError(f"`op` must be a PyProximal operator, not {type(op).__name__}.")
    kind = type(op)
    convex = _is_convex(op) if convex is None else convex

    def prox(v: Array, step: float) -> Array:
        return op.prox(v.ravel(), step).reshape(v.shape)

    def value(x: Array) -> float:
        return _value(op, x.ravel())

    return Given(f"pyproximal.{kind.__name__}", prox, value, bool(convex), takes_any_vector=False)


def _is_convex(op: Any) -> bool:
    kind = type(op)
    if not kind.__module__.startswith("pyproximal."):
        return False
    if kind.__name__ == "VStack":
        return all(map(_is_convex, op.ops))
    return kind.__name__ in _CONVEX_IN_PYPROXIMAL


def _value(op: Any, x: Array) -> float:
    if type(op).__name__ == "VStack":  # Its own sum would count an indicator's True as 1.
        if hasattr(op, "nn"):
            parts = np.split(x, np.cumsum(op.nn)[:-1])
        else:
            parts = [restriction.matvec(x) for restriction in op.restr]
        return sum(map(_value, op.ops, parts))
    result = op(x)
    if isinstance(result, (bool, np.bool_)):  # Its indicators say whether x is inside.
        return 0.0 if result else math.inf
    return float(np.real(result))


def from_denoiser(denoiser: Callable[..., Array], *, name: str | None = None) -> Function:
    """Return a term whose prox is `denoiser(v)`, or `denoiser(v, sigma)` with sigma = √step.

    A denoiser is in general no prox, so a run with it is never certified.

    Args:
        denoiser: It returns an array of the shape of `v`. It gets `sigma` only if it needs two
            arguments; a weight on the term then scales sigma².
        name: What `explain` calls it.

    Returns:
        A function with a prox and no value, which does not count as convex.

    Raises:
        TypeError: `denoiser` takes neither `v` nor `(v, sigma)`.
    """
    takes_level = not accepts(denoiser, 1)
    if takes_level and not accepts(denoiser, 2):
        raise TypeError("`denoiser` must be a callable that takes `v`, or `(v, sigma)`.")

    def prox(v: Array, step: float) -> Array:
        return denoiser(v, math.sqrt(step)) if takes_level else denoiser(v)

    return Given(_label("from_denoiser", denoiser, name), prox, None, convex=False)


def _label(maker: str, function: object, name: str | None) -> str:
    shown = name_of(function, name)
    return shown if name else f"{maker}({shown})"
