"""A weight for each entry, or for each group of entries."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.bounds import Bound
from operators.foundation.changes import derived_from
from operators.foundation.data import Datum, Role, Sizes, brief, norm_over
from operators.functions.base import Function
from operators.functions.calculus.derived import Derived
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import nonzero
from operators.functions.helpers.rays import Ray
from operators.maps.base import Terms
from operators.maps.scalings import Diagonal
from spaces.arrays.backend import Array, Namespace, Shape, extremes, operand
from spaces.arrays.seal import seal, seals_on
from spaces.caching import cached_property
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Weighted(Derived):
    """Σ wᵢ fᵢ(xᵢ). A weight of zero removes its term, even if that is a constraint."""

    weights: Array = data_field("weights", real=True)
    _derives_from_data: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not (self.function.separable or self.function.has_entry_values):
            raise TypeError(
                f"{self.function!r} is not a sum over entries or groups, so it takes one weight "
                "and not an array. Put the weights into its formula, or, to scale its argument "
                "instead, write `f @ Diagonal(weights)`."
            )
        for datum in self.function.data():
            if datum.role is Role.MEASUREMENT and datum.shape:
                self._datum.check_fits(datum.shape, datum.name)

    @property
    def _datum(self) -> Datum:
        return Datum("the array of weights", self.weights, Role.BROADCAST)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return extremes(self.weights)

    def _accepts_refill(self) -> bool:
        Derived._accepts_refill(self)
        if (smallest := extremes(self.weights)[0]) < 0:
            raise ValueError(f"{self!r} now has the weight {smallest:g}, but needs at least 0.")
        # Without curvature, all that is derived from the weights is whether some are zero.
        curved = self.function.strong_convexity > 0 or self.function.smoothness_bound is not None
        return not curved and (smallest > 0 or self._range[0] == 0)

    @cached_property
    def _diagonal(self) -> Diagonal:
        return Diagonal.open(self.weights)

    def check_shape(self, shape: Shape) -> None:
        self.function.check_shape(shape)
        self._datum.check_fits(shape, f"the argument of {self.function!r}")
        sides = (1,) * (len(shape) - self.weights.ndim) + tuple(self.weights.shape)
        for axis in self.coupled_axes(len(shape)):
            if sides[axis] > 1:
                raise ValueError(
                    f"The weights have shape {self.weights.shape}, but {self.function!r} takes the "
                    f"entries along axis {axis} as one group. Give the weights length 1 there."
                )

    def _positive(self, xp: Namespace, x: Array) -> Array:
        """Return the weights with 1 in place of 0; `_select` discards what comes of those."""
        weights = operand(self.weights, x)
        return weights if self._range[0] > 0 else nonzero(xp, weights)

    def _select(self, xp: Namespace, weighted: Array, removed: Array) -> Array:
        if self._range[0] > 0:
            return weighted
        return xp.where(operand(self.weights, weighted) > 0, weighted, removed)

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return self._select(xp, self._positive(xp, x) * self.function.entry_values(xp, x), 0.0)

    def value(self, xp: Namespace, x: Array) -> float:
        return xp.sum(self.entry_values(xp, x))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self._select(xp, self.function.resolve(v, step * self._positive(xp, v)), v)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return self._select(xp, self._positive(xp, x) * self.function.derivative(x), 0.0)

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        weights, axes = self._positive(xp, y), self.coupled_axes(y.ndim)
        values = weights * self.function.conjugate_entry_values(xp, y / weights)
        size = xp.max(xp.abs(y), axis=axes, keepdims=True) if axes else xp.abs(y)
        return self._select(xp, values, xp.where(size > 0, math.inf, size))

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return xp.sum(self.conjugate_entry_values(xp, y))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        y = self.function.resolve_conjugate(v, step, weight * self._positive(xp, v))
        return self._select(xp, y, 0.0)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return self.function.conjugate_derivative(y / operand(self.weights, y))

    def recession_ray(self, xp: Namespace, d: Array) -> Ray | None:
        weights = self._positive(xp, d)  # They move inside, as the rate is homogeneous.
        ray = self.function.recession_ray(xp, self._select(xp, weights * d, 0.0))
        return ray and Ray(self._select(xp, ray.direction / weights, d), ray.value)

    def support_ray(self, xp: Namespace, d: Array) -> Ray | None:
        return self.function.support_ray(xp, self._select(xp, d, 0.0))

    def hessian(self) -> Terms | None:
        terms = self.function.hessian()
        return terms and {(self._diagonal, *chain): c for chain, c in terms.items()}

    def conjugate_hessian(self) -> Terms | None:
        terms = self.function.conjugate_hessian() if self._range[0] > 0 else None
        return terms and {(self._diagonal.reciprocal, *chain): c for chain, c in terms.items()}

    def sizes(self, shape: Shape) -> Sizes:
        typical = norm_over(self.weights, shape) / math.sqrt(math.prod(shape))
        return self.function.sizes(shape).scaled(typical)

    def data(self) -> Iterable[Datum]:
        return [*self.function.data(), self._datum]

    @property
    def is_indicator(self) -> bool:
        return self.function.is_indicator

    @property
    def supercoercive(self) -> bool:
        return self._range[0] > 0 and self.function.supercoercive

    @property
    def strong_convexity(self) -> float:
        return self._range[0] * self.function.strong_convexity

    @property
    def smoothness_bound(self) -> Bound | None:
        bound = self.function.smoothness_bound
        return bound and bound * self._range[1]

    @property
    def has_conjugate_gradient(self) -> bool:
        return self._range[0] > 0 and self.function.has_conjugate_gradient

    def __repr__(self) -> str:
        return f"{brief(self.weights)} * {self.function!r}"


def weigh(f: Function, weights: Array, given: object) -> Function:
    """Return `f` with nonnegative `weights`, made from `given`, joined with any that it has."""
    if isinstance(f, Weighted):
        result = derived_from(Weighted(f.function, f.weights * weights), seals_on(f))
    else:
        result = Weighted(f, weights)
    if result.weights is not given:
        seal(result, "an array of weights", given, result.weights)
    return result
