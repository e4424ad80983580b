"""Infimal convolutions, and the Moreau envelope among them."""

import attrs

from operators.foundation.bounds import Bound
from operators.foundation.data import Sizes
from operators.foundation.nesting import Extent, extent_of, is_deep
from operators.functions.base import Function
from operators.functions.calculus.derived import Derived, Dual, Scaled
from operators.functions.calculus.separable import SeparableSum
from operators.functions.elementary.squares import SquaredL2
from operators.functions.helpers.rays import Ray
from spaces.arrays.backend import Array, Namespace, Shape, shape_of
from spaces.arrays.inputs import as_number
from spaces.caching import cached_property
from spaces.graph.primitives import inner, squared_modulus
from spaces.trust import built_in


def moreau_envelope(f: Function, mu: float) -> Function:
    """Make a function smooth, without moving its minimisers.

    Args:
        f: A convex function.
        mu: How much it is smoothed. The gradient has the Lipschitz constant 1/μ.

    Returns:
        The function x ↦ min over p of f(p) + ‖x − p‖²/(2μ).

    Raises:
        TypeError: `f` is no `Function`.
        ValueError: `f` is not convex, or `mu` is not positive.

    Examples:
        >>> import splitting as sp
        >>> sp.moreau_envelope(sp.L1(), 1.0).gradient([0.5, -3.0])
        array([ 0.5, -1. ])
    """
    mu = as_number(mu, "mu", above=0)
    if isinstance(f, SeparableSum):
        return SeparableSum([moreau_envelope(term, mu) for term in f.terms])
    if is_deep(f):
        while isinstance(f, Envelope):
            mu, f = mu + f.mu, f.function
    return Envelope(_convex(f, "f"), mu)


def infimal_convolution(g: Function, l: Function) -> Function:
    """g □ l: the function x ↦ inf over p of g(p) + l(x − p).

    Args:
        g: A convex function.
        l: Another.

    Returns:
        A function whose conjugate is g* + l*. It has a value and a prox where that sum has an
        explicit conjugate and prox, as when one part is quadratic. Its two parts are `.first` and
        `.second`.

    Raises:
        TypeError: A part is no `Function`.
        ValueError: A part is not convex.
    """
    g, l = _convex(g, "g"), _convex(l, "l")
    for first, second in ((g, l), (l, g)):
        base, weight = (second.function, second.weight) if type(second) is Scaled else (second, 1)
        if isinstance(base, SquaredL2) and not shape_of(base.b) and base.b == 0:
            return moreau_envelope(first, 1 / weight)
    return InfimalConvolution(g.conjugate + l.conjugate, g, l)


def _convex(f: Function, name: str) -> Function:
    if not isinstance(f, Function):
        raise TypeError(f"`{name}` must be a Function, not {type(f).__name__}.")
    if not f.convex:
        raise ValueError(f"`{name}` must be convex, but {f!r} is not. Use it through its prox.")
    return f


@built_in
@attrs.frozen(eq=False, repr=False)
class InfimalConvolution(Dual):
    """first □ second, as the conjugate of `function`, which is first* + second*."""

    first: Function
    second: Function

    @cached_property
    def extent(self) -> Extent:
        # Formulas walk `function` and the text walks the two parts; nothing walks all three.
        extents = [extent_of(f) for f in (self.function, self.first, self.second)]
        return Extent(1 + max(e.depth for e in extents), 1 + max(e.size for e in extents))

    def __repr__(self) -> str:
        return f"({self.first!r} □ {self.second!r})"


@built_in
@attrs.frozen(eq=False, repr=False)
class Envelope(Derived):
    """function □ ‖·‖²/(2μ)."""

    mu: float

    @property
    def first(self) -> Function:
        """The function that is smoothed."""
        return self.function

    @property
    def second(self) -> Function:
        """‖·‖²/(2μ)."""
        return SquaredL2() / self.mu

    def value(self, xp: Namespace, x: Array) -> float:
        p = self.function.resolve(x, self.mu)
        own = 0.0 if self.function.is_indicator else float(self.function.value(xp, p))
        return own + float(inner(x - p, x - p)) / (2 * self.mu)

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        p = self.function.resolve(x, self.mu)
        return self.function.entry_values(xp, p) + self._squares(xp, x - p) / (2 * self.mu)

    def _squares(self, xp: Namespace, x: Array) -> Array:
        return self.group_sums(xp, squared_modulus(xp, x))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        longer = step + self.mu
        return (self.mu / longer) * v + (step / longer) * self.function.resolve(v, longer)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        # This is (x − prox(x))/μ without the cancellation at small μ.
        return self.function.resolve_conjugate(x * (1 / self.mu), 1 / self.mu)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return float(self.function.conjugate_value(xp, y)) + float(inner(y, y)) * self.mu / 2

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return self.function.conjugate_entry_values(xp, y) + self._squares(xp, y) * (self.mu / 2)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        shrink = weight / (weight + step * self.mu)
        return self.function.resolve_conjugate(v * shrink, step * shrink, weight)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return self.function.conjugate_derivative(y) + self.mu * y

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray.origin(d)

    def sizes(self, shape: Shape) -> Sizes:
        argument, value = self.function.sizes(shape)
        return Sizes(argument, min(value, argument / self.mu) if argument else value)

    @property
    def full_domain(self) -> bool:
        return True

    @property
    def strong_convexity(self) -> float:
        modulus = self.function.strong_convexity
        return modulus / (1 + self.mu * modulus)

    @property
    def smoothness_bound(self) -> Bound:
        own = self.function.smoothness_bound
        if own is None:
            return Bound(1 / self.mu, self.origin)
        return Bound(own.value / (1 + self.mu * own.value), own.origin)

    @property
    def has_gradient(self) -> bool:
        return self.function.has_conjugate_prox

    def __repr__(self) -> str:
        if self.function.is_indicator and self.mu == 1:
            return f"SquaredDistance({self.function!r})"
        return f"moreau_envelope({self.function!r}, {self.mu:.6g})"
