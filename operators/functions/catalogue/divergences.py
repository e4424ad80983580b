"""Functions of nonnegative entries with a logarithm in them."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Datum, Role, Sizes, norm_over
from operators.functions.base import Catalogued
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import entry_indicator, nonzero
from operators.functions.helpers.rays import Ray
from operators.functions.helpers.special import log_omega, positive_root
from spaces.arrays.backend import Array, Namespace, Shape, extremes, operand
from spaces.trust import built_in


@built_in
class _OnOrthant(Catalogued):
    """A sum over entries whose domain has the nonnegative orthant as its closure."""

    separable: ClassVar[bool] = True
    real_only: ClassVar[bool] = True

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(xp.minimum(d, 0.0), 0.0)


@built_in
@attrs.frozen(eq=False, repr=False)
class KL(_OnOrthant):
    """f(x) = Σ x − b + b log(b/x) for x ≥ 0: the data term for Poisson counts b ≥ 0."""

    b: Array = data_field("b", real=True)

    def __attrs_post_init__(self) -> None:
        if extremes(self.b)[0] < 0:
            raise ValueError(
                f"`b` of KL has the entry {extremes(self.b)[0]:g}, but counts cannot be negative. "
                "Clip it with `np.maximum(b, 0)`."
            )

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        b = xp.zeros_like(x) + operand(self.b, x)
        terms = x - b + b * xp.log(nonzero(xp, b) / xp.where(b > 0, nonzero(xp, x), 1.0))
        terms = terms + entry_indicator(xp, -x, 0.0)
        return xp.where((x <= 0) & (b > 0), math.inf, terms)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return positive_root(xp, v - step, step * operand(self.b, v))

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        b = xp.zeros_like(y) + operand(self.b, y)
        terms = entry_indicator(xp, y - 1, 1.0) - b * xp.log1p(xp.where(y < 1, -y, 0.0))
        return xp.where((y >= 1) & (b > 0), math.inf, terms)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        direction = xp.maximum(d, 0.0)
        return Ray(direction, float(xp.sum(direction)))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return weight - positive_root(xp, weight - v, (weight * step) * operand(self.b, v))

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(norm_over(self.b, shape), norm_over(1.0, shape))

    def data(self) -> Iterable[Datum]:
        return [Datum("`b` of KL", self.b, Role.MEASUREMENT)]


@built_in
@attrs.frozen(eq=False, repr=False)
class NegativeEntropy(_OnOrthant):
    """f(x) = Σ x log x for x ≥ 0. Its gradient has no Lipschitz constant."""

    supercoercive: ClassVar[bool] = True

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return x * xp.log(nonzero(xp, x)) + entry_indicator(xp, -x, 0.0)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return step * xp.exp(log_omega(xp, v / step - 1 - xp.log(xp.zeros_like(v) + step)))

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return xp.log(x) + 1

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return xp.exp(y - 1)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        level = 1 + xp.log(xp.zeros_like(v) + weight / step)
        return weight * (level + log_omega(xp, v / weight - level))

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return xp.exp(y - 1)

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(value=norm_over(1.0, shape))


@built_in
@attrs.frozen(eq=False, repr=False)
class LogBarrier(_OnOrthant):
    """f(x) = −Σ log x for x > 0. Its gradient has no Lipschitz constant."""

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return xp.where(x > 0, -xp.log(nonzero(xp, x)), math.inf)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return positive_root(xp, v, step)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return -1 / x

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return self.entry_values(xp, -y) - 1

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return -positive_root(xp, -v, weight * step)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return -1 / y

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(xp.maximum(d, 0.0), 0.0)
