"""A translated function."""

import math
from collections.abc import Iterable

import attrs

from operators.foundation.bounds import Bound
from operators.foundation.changes import derived_from, own_seals
from operators.foundation.data import Datum, Role, Sizes, brief, norm_over
from operators.functions.base import Function
from operators.functions.calculus.derived import Derived, bracketed
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import entry_pairing, indicator, length, pairing, slack
from operators.functions.helpers.rays import Ray
from operators.maps.base import Terms
from spaces.arrays.backend import Array, Namespace, Shape, operand
from spaces.caching import cached_property
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Shifted(Derived):
    """x ↦ f(x − b)."""

    b: Array = data_field("b")

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self._datum.shape:
            for datum in self.function.data():
                datum.check_fits(self._datum.shape, "the shift `b`")

    @property
    def _datum(self) -> Datum:
        return Datum("the shift `b`", self.b, Role.MEASUREMENT)

    def merged(self) -> Function:
        """Return the function with the shifts directly inside added to this one."""
        f, b, seals = self.function, self.b, [*own_seals(self)]
        while isinstance(f, Shifted):
            seals += own_seals(f)
            b, f = b + f.b, f.function
        return self if f is self.function else derived_from(Shifted(f, b), seals)

    def expanded(self, shape: Shape) -> Function:
        inside = self.function.expanded(shape)
        return self if inside is self.function else inside.shifted(self.b)

    def value(self, xp: Namespace, x: Array) -> float:
        return value_near(self.function, xp, x - operand(self.b, x), length(x))

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return self.function.entry_values(xp, x - operand(self.b, x))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        b = operand(self.b, v)
        return b + self.function.resolve(v - b, step)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return self.function.derivative(x - operand(self.b, x))

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return float(self.function.conjugate_value(xp, y)) + pairing(self.b, y)

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        linear = self.group_sums(xp, entry_pairing(xp, self.b, y))
        return self.function.conjugate_entry_values(xp, y) + linear

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return self.function.resolve_conjugate(v - step * operand(self.b, v), step, weight)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return self.function.conjugate_derivative(y) + operand(self.b, y)

    def support_ray(self, xp: Namespace, d: Array) -> Ray | None:
        ray = self.function.support_ray(xp, d)
        return ray and Ray(ray.direction, ray.value + pairing(self.b, ray.direction))

    def hessian(self) -> Terms | None:
        return self.function.hessian()

    def conjugate_hessian(self) -> Terms | None:
        return self.function.conjugate_hessian()

    def sizes(self, shape: Shape) -> Sizes:
        own, offset = self.function.sizes(shape), norm_over(self.b, shape)
        return Sizes(max(own.argument, offset), max(own.value, self.strong_convexity * offset))

    def data(self) -> Iterable[Datum]:
        return [*self.function.data(), self._datum]

    @cached_property
    def is_indicator(self) -> bool:
        return self.function.is_indicator

    @property
    def strong_convexity(self) -> float:
        return self.function.strong_convexity

    @property
    def smoothness_bound(self) -> Bound | None:
        return self.function.smoothness_bound

    def __repr__(self) -> str:
        return f"{bracketed(self.function)}.shifted({brief(self.b)})"


def value_near(f: Function, xp: Namespace, x: Array, scale: float) -> float:
    """Return f(x), where x was computed with the rounding of numbers of size `scale`."""
    value = f.value(xp, x)
    if f.is_indicator and f.has_prox and value > 0:
        return indicator(length(f.resolve(x, 1.0) - x), scale, x)
    # A blur by FFT turns the zeros of a nonnegative image into tiny numbers of either sign.
    outside = f.support_ray(xp, x) if value == math.inf else None
    if outside is not None and 0 < length(outside.direction) <= slack(x) * scale:
        return f.value(xp, x - outside.direction)
    return value
