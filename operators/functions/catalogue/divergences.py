"""Functions of nonnegative entries with a logarithm in them."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Datum, Role, Sizes, norm_over
from operators.functions.base import Catalogued
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import entry_indicator, nonzero, pairing
from operators.functions.helpers.rays import Ray
from operators.functions.helpers.special import log_omega, positive_root
from spaces.arrays.backend import Array, Namespace, Shape, extremes, operand, shape_of
from spaces.trust import built_in


@built_in
class _OnOrthant(Catalogued):
    """A sum over entries whose domain has the nonnegative orthant, or a shift of it, as closure."""

    separable: ClassVar[bool] = True
    real_only: ClassVar[bool] = True

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(xp.minimum(d, 0.0), 0.0)


@built_in
@attrs.frozen(eq=False, repr=False)
class KL(_OnOrthant):
    """The data term for Poisson counts: f(x) = Σ u − b + b log(b/u), for u = x + background ≥ 0.

    Args:
        b: The counts.
        background: The expected count that does not come from x: a number, or an array that
            broadcasts to x.

    Raises:
        TypeError: `b` or `background` is complex.
        ValueError: One of them has a negative entry, or their shapes disagree.

    Examples:
        >>> import splitting as sp
        >>> sp.solve(sp.KL([5.0, 3.0], background=1.0)).x.round(2)
        array([4., 2.])
    """

    b: Array = data_field("b", real=True)
    background: Array = data_field("background", 0.0, real=True)

    def __attrs_post_init__(self) -> None:
        for name in ("b", "background"):
            if (least := extremes(getattr(self, name))[0]) < 0:
                raise ValueError(
                    f"`{name}` of KL has the entry {least:g}, but counts cannot be negative. "
                    f"Clip it with `np.maximum({name}, 0)`."
                )
        if shape_of(self.b):
            self._background.check_fits(shape_of(self.b), "`b` of KL")

    @property
    def has_background(self) -> bool:
        """Whether `background` is anything but the number zero."""
        return bool(shape_of(self.background)) or bool(self.background != 0)

    @property
    def _background(self) -> Datum:
        return Datum("`background` of KL", self.background, Role.BROADCAST)

    def expected(self, x: Array) -> Array:
        """Return x + background."""
        return x + operand(self.background, x) if self.has_background else x

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        b, u = xp.zeros_like(x) + operand(self.b, x), self.expected(x)
        terms = u - b + b * xp.log(nonzero(xp, b) / xp.where(b > 0, nonzero(xp, u), 1.0))
        terms = terms + entry_indicator(xp, -u, operand(self.background, x))
        return xp.where((u <= 0) & (b > 0), math.inf, terms)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        u = positive_root(xp, self.expected(v) - step, step * operand(self.b, v))
        return u - operand(self.background, v) if self.has_background else u

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        b = xp.zeros_like(y) + operand(self.b, y)
        terms = entry_indicator(xp, y - 1, 1.0) - b * xp.log1p(xp.where(y < 1, -y, 0.0))
        terms = terms - operand(self.background, y) * y if self.has_background else terms
        return xp.where((y >= 1) & (b > 0), math.inf, terms)

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        direction = xp.minimum(d, 0.0)
        return Ray(direction, -pairing(self.background, direction) if self.has_background else 0.0)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        direction = xp.maximum(d, 0.0)
        return Ray(direction, float(xp.sum(direction)))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        v = v + step * operand(self.background, v) if self.has_background else v
        return weight - positive_root(xp, weight - v, (weight * step) * operand(self.b, v))

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(norm_over(self.b, shape), norm_over(1.0, shape))

    def data(self) -> Iterable[Datum]:
        counts = Datum("`b` of KL", self.b, Role.MEASUREMENT)
        return [counts, self._background] if self.has_background else [counts]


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
