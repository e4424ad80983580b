"""Sums of functions, and the sums whose prox is still explicit."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs

from operators.foundation.bounds import Bound, total
from operators.foundation.data import Sizes, smallest_sizes
from operators.foundation.formulas import Unavailable
from operators.foundation.nesting import Composite, extent_of
from operators.functions.base import Function
from operators.functions.calculus.separable import SeparableSum
from operators.functions.calculus.solves import (
    quadratic_conjugate,
    quadratic_maximiser,
    quadratic_prox,
)
from operators.functions.elementary.indicators import Box
from operators.functions.elementary.squares import Constant
from operators.functions.helpers.rays import Ray
from operators.maps.base import Terms, accumulate
from operators.maps.scalings import is_scaling, scaling_entries, scaling_range
from spaces.arrays.backend import Array, Namespace, Shape
from spaces.arrays.converted import converted
from spaces.arrays.inputs import BlocksLike
from spaces.caching import cached_property
from spaces.trust import built_in


class _Reduction(NamedTuple):
    """A sum as: terms with a per-entry curvature + at most one other term + boxes."""

    quadratic: list[Function]
    curvature: Terms
    other: Function | None
    boxes: list[Function]


@built_in
@attrs.frozen(eq=False, repr=False)
class Sum(Function, Composite):
    """f₁ + … + fₙ.

    It has a prox if it is quadratic, or if it is one term plus `SquaredL2` and `Linear` terms,
    plus a `Box` if that term is separable.
    """

    terms: tuple[Function, ...]

    def __call__(self, x: BlocksLike) -> float:
        # A constant has no argument to check, and may stand beside terms that take a tuple.
        return sum(
            term.level if isinstance(term, Constant) else float(converted(term(x)))
            for term in self.terms
        )

    def expanded(self, shape: Shape) -> Function:
        terms = tuple(term.expanded(shape) for term in self.terms)
        same = all(new is old for new, old in zip(terms, self.terms, strict=True))
        return self if same else Sum(terms)

    @property
    def parts(self) -> Iterable[Function]:
        return self.terms

    def operands(self) -> Iterable[Function]:
        return self.terms

    @cached_property
    def _reduction(self) -> _Reduction | None:
        hessians = [term.hessian() for term in self.terms]
        simple = [h is not None and all(map(is_scaling, h)) for h in hessians]
        quadratic = [term for term, keep in zip(self.terms, simple, strict=True) if keep]
        rest = [term for term, keep in zip(self.terms, simple, strict=True) if not keep]
        others = [term for term in rest if not isinstance(term, Box)]
        boxes = [term for term in rest if isinstance(term, Box)]
        other = others.pop() if others else boxes.pop() if boxes else None
        curvature = Sum(tuple(quadratic)).hessian() or {}
        if (
            others
            or len(boxes) > 1
            or (other and not other.has_prox)
            or isinstance(other, SeparableSum)
        ):
            return None
        if other and not other.separable and (boxes or curvature.keys() - {()}):
            return None
        if other and boxes and (not other.convex or not other.full_domain):
            return None
        return _Reduction(quadratic, curvature, other, list(boxes))

    def value(self, xp: Namespace, x: Array) -> float:
        return sum(float(term.value(xp, x)) for term in self.terms)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        if self._reduction is None:
            if self.hessian() is not None:
                return quadratic_prox(self, xp, v, step)
            raise Unavailable(
                f"The sum {self!r} has no explicit prox. Pass it to `solve`, which splits it, or "
                "give its terms to `Problem` as `f`, `g` and `h`."
            )
        shrink = 1 / (1 + step * scaling_entries(self._reduction.curvature, v))
        return self._finish((v - step * self._slope(xp, v)) * shrink, step * shrink)

    def _slope(self, xp: Namespace, x: Array) -> Array:
        """Return the gradient of the quadratic terms at zero."""
        assert self._reduction is not None
        return sum((term.derivative(xp.zeros_like(x)) for term in self._reduction.quadratic), 0.0)

    def _finish(self, v: Array, step: Array) -> Array:
        assert self._reduction is not None
        # In one dimension, the minimiser over an interval is the clipped free minimiser.
        for term in filter(None, (self._reduction.other, *self._reduction.boxes)):
            v = term.resolve(v, step)
        return v

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        first, *rest = (term.derivative(x) for term in self.terms)
        return sum(rest, first)

    @property
    def _tilted(self) -> Function | None:
        """The one term that is not affine, if the others all are."""
        parts = self._reduction
        return parts.other if parts and not parts.curvature and not parts.boxes else None

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        if self.hessian() is not None:
            return quadratic_conjugate(self, xp, y)
        if self._tilted is None:
            return Function.conjugate_value(self, xp, y)
        affine = (term for term in self.terms if term is not self._tilted)
        level = sum(float(term.value(xp, xp.zeros_like(y))) for term in affine)
        return float(self._tilted.conjugate_value(xp, y - self._slope(xp, y))) - level

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        if self.hessian() == {}:
            return weight * self.gradient_formula(xp, v)
        if self._tilted is None:
            return Function.conjugate_formula(self, xp, v, step, weight)
        slope = weight * self._slope(xp, v)  # Unlike Moreau's identity, this stays in the domain.
        return slope + self._tilted.resolve_conjugate(v - slope, step, weight)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        if not self.has_conjugate_gradient:
            raise Unavailable(f"The conjugate of {self!r} has no known gradient.")
        if self._reduction is None:
            return quadratic_maximiser(self, xp, y)
        step = 1 / scaling_entries(self._reduction.curvature, y)
        return self._finish((y - self._slope(xp, y)) * step, step)

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(sorted({axis for term in self.terms for axis in term.coupled_axes(ndim)}))

    def check_shape(self, shape: Shape) -> None:
        for term in self.terms:
            term.check_shape(shape)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray | None:
        if self.supercoercive:
            return Ray.origin(d)
        # One projection after another is exact for boxes. For other cones it may leave one of
        # them again, and then only the origin is safe.
        # The last term is asked only once, so it is the largest: else nesting doubles the work.
        *others, largest = sorted(self.terms, key=lambda term: extent_of(term).size)
        for term in (*others, largest):
            if (last := term.recession_ray(xp, d)) is None:
                return None
            d = last.direction
        rays = [*(term.recession_ray(xp, d) for term in others), last]
        rate = sum(ray.value_at(d) for ray in rays if ray is not None)
        return Ray(d, rate) if math.isfinite(rate) else Ray.origin(d)

    def support_ray(self, xp: Namespace, d: Array) -> Ray | None:
        constraints = [term for term in self.terms if not term.full_domain]
        if not constraints:
            return Ray.origin(d)
        return constraints[0].support_ray(xp, d) if len(constraints) == 1 else None

    @property
    def full_domain(self) -> bool:
        return all(term.full_domain for term in self.terms)

    @property
    def supercoercive(self) -> bool:
        return self.convex and any(term.supercoercive for term in self.terms)

    def hessian(self) -> Terms | None:
        result: Terms = {}
        for term in self.terms:
            terms = term.hessian()
            if terms is None:
                return None
            for chain, c in terms.items():
                accumulate(result, chain, c)
        return result

    def sizes(self, shape: Shape) -> Sizes:
        return smallest_sizes(term.sizes(shape) for term in self.terms)

    @cached_property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    @cached_property
    def separable(self) -> bool:
        return all(term.separable for term in self.terms)

    @cached_property
    def real_only(self) -> bool:
        return any(term.real_only for term in self.terms)

    @cached_property
    def is_indicator(self) -> bool:
        return all(term.is_indicator for term in self.terms)

    @property
    def strong_convexity(self) -> float:
        return sum(term.strong_convexity for term in self.terms) if self.convex else 0.0

    @property
    def smoothness_bound(self) -> Bound | None:
        return total(term.smoothness_bound for term in self.terms)

    @cached_property
    def has_prox(self) -> bool:
        return self._reduction is not None or self.hessian() is not None

    @cached_property
    def has_gradient(self) -> bool:
        return all(term.has_gradient for term in self.terms)

    @property
    def has_conjugate_gradient(self) -> bool:
        if self._reduction is None:
            return self.hessian() is not None and self.strong_convexity > 0
        return self.convex and scaling_range(self._reduction.curvature)[0] > 0

    def __repr__(self) -> str:
        shown = " + ".join(map(repr, self.terms[:6]))
        return shown + (f" + {len(self.terms) - 6} more terms" if len(self.terms) > 6 else "")


def summands(f: Function) -> tuple[Function, ...]:
    """Return the terms of a sum, or the function itself."""
    return f.terms if isinstance(f, Sum) else (f,)
