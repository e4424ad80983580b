"""Losses for robust regression and for classification."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Datum, Role, Sizes, norm_over
from operators.functions.base import Catalogued
from operators.functions.helpers.arguments import data_field, number_field
from operators.functions.helpers.arithmetic import entry_indicator, entry_pairing, nonzero
from operators.functions.helpers.projections import project_modulus
from operators.functions.helpers.rays import Ray
from operators.functions.helpers.special import logistic_root, sigmoid, softplus
from spaces.arrays.backend import Array, Namespace, Shape, extremes, operand
from spaces.graph.primitives import squared_modulus
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Huber(Catalogued):
    """f(x) = Σ h(|x − b|), with h(r) = r²/2 up to δ and δ(r − δ/2) beyond. Real or complex.

    Args:
        delta: δ, where the square turns into a straight line.
        b: A number, or an array shaped like x.

    Raises:
        ValueError: `delta` is not positive.

    Examples:
        >>> import splitting as sp
        >>> sp.Huber(1.0).prox([1.5, -5.0], 2.0)
        array([ 0.5, -3. ])
    """

    delta: float = number_field("delta", 1.0, above=0)
    b: Array = data_field("b", 0.0)
    separable: ClassVar[bool] = True
    smoothness: ClassVar[float] = 1.0

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        r = xp.abs(x - operand(self.b, x))
        inside = xp.minimum(r, self.delta)
        return inside * (r - inside / 2)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        b = operand(self.b, v)
        r, shrink = v - b, 1 / (1 + step)
        inside = project_modulus(xp, r, self.delta * (1 + step))
        return b + (inside * shrink + (r - inside))

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return project_modulus(xp, x - operand(self.b, x), self.delta)

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        bound = entry_indicator(xp, xp.abs(y) - self.delta, self.delta)
        return bound + squared_modulus(xp, y) / 2 + entry_pairing(xp, self.b, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        free = (v - step * operand(self.b, v)) * (weight / (weight + step))
        return project_modulus(xp, free, weight * self.delta)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d, self.delta * float(xp.sum(xp.abs(d))))

    def sizes(self, shape: Shape) -> Sizes:
        size = norm_over(self.b, shape)
        return Sizes(size, min(size, self.delta * math.sqrt(math.prod(shape))))

    def data(self) -> Iterable[Datum]:
        return [Datum("`b` of Huber", self.b, Role.MEASUREMENT)]


@built_in
@attrs.frozen(eq=False, repr=False)
class MarginLoss(Catalogued):
    """A loss of the margins labels·x that vanishes as they grow, and else rises at rate 1."""

    labels: Array = data_field("labels", 1.0, real=True)
    separable: ClassVar[bool] = True
    real_only: ClassVar[bool] = True
    full_domain: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        smallest, largest = extremes(abs(self.labels))
        if smallest < 1 or largest > 1:
            raise ValueError("`labels` must be −1 or 1. For labels 0 and 1, pass `2 * labels - 1`.")

    def signed(self, x: Array) -> Array:
        """Return labels·x. This is its own inverse."""
        return operand(self.labels, x) * x

    def dual_bounds(self, xp: Namespace, y: Array) -> Array:
        """Return the indicator of −1 ≤ labels·y ≤ 0, entry by entry."""
        return entry_indicator(xp, xp.abs(self.signed(y) + 0.5) - 0.5, 1.0)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d, float(xp.sum(xp.maximum(-self.signed(d), 0.0))))

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(norm_over(1.0, shape), norm_over(0.5, shape))

    def data(self) -> Iterable[Datum]:
        return [Datum(f"`labels` of {type(self).__name__}", self.labels, Role.COMPANION)]


@built_in
@attrs.frozen(eq=False, repr=False)
class Hinge(MarginLoss):
    """f(x) = Σ max(0, 1 − labels·x), the loss of a support vector machine.

    Args:
        labels: −1 or 1 for each entry. For labels 0 and 1, pass `2 * labels - 1`.

    Raises:
        ValueError: A label is neither −1 nor 1.

    Examples:
        >>> import splitting as sp
        >>> sp.Hinge([1, -1]).prox([0.5, 2.0], 1.0)
        array([1., 1.])
    """

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return xp.maximum(1 - self.signed(x), 0.0)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        margin = self.signed(v)
        return self.signed(xp.maximum(margin, xp.minimum(margin + step, 1.0)))

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return self.signed(y) + self.dual_bounds(xp, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return self.signed(xp.minimum(xp.maximum(self.signed(v) - step, -weight), 0.0))


@built_in
@attrs.frozen(eq=False, repr=False)
class Logistic(MarginLoss):
    """f(x) = Σ log(1 + exp(−labels·x)), the loss of logistic regression.

    Args:
        labels: −1 or 1 for each entry. For labels 0 and 1, pass `2 * labels - 1`.

    Raises:
        ValueError: A label is neither −1 nor 1.
    """

    smoothness: ClassVar[float] = 0.25

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return softplus(xp, -self.signed(x))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self.signed(logistic_root(xp, self.signed(v), step))

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return -self.signed(sigmoid(xp, -self.signed(x)))

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        p = xp.minimum(xp.maximum(-self.signed(y), 0.0), 1.0)
        entropy = p * xp.log(nonzero(xp, p)) + (1 - p) * xp.log(nonzero(xp, 1 - p))
        return entropy + self.dual_bounds(xp, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        # Moreau's identity in this form stays inside the domain.
        return weight * self.gradient_formula(xp, self.formula(xp, v / step, weight / step))
