"""A function of a linear map."""

import math
from collections.abc import Iterable

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.data import Datum, Sizes
from operators.foundation.formulas import Unavailable
from operators.foundation.nesting import Nested
from operators.functions.base import Function
from operators.functions.calculus.frames import euclidean, frame_of, remote
from operators.functions.calculus.shifted import value_near
from operators.functions.calculus.solves import (
    quadratic_conjugate,
    quadratic_maximiser,
    quadratic_prox,
)
from operators.functions.helpers.arithmetic import common_step, indicator, length, slack
from operators.functions.helpers.rays import Ray
from operators.maps.axis import fitted, is_unfitted
from operators.maps.base import Combination, LinearMap, Terms
from operators.maps.scalings import is_scaling
from operators.maps.spectra import has_opaque_side
from spaces import ProductSpace, Space
from spaces.array import shape_of_space
from spaces.arrays.backend import Array, Namespace, Shape, is_complex
from spaces.arrays.inputs import BlocksLike
from spaces.caching import cached_property
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Composed(Function, Nested):
    """x ↦ outer(inner(x)).

    It has a prox if `outer` is quadratic, by a linear solve, or if inner·inner* is a multiple
    of the identity.
    """

    outer: Function
    inner: LinearMap

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        shape = shape_of_space(self.inner.codomain)
        if shape is None:
            return
        for datum in self.outer.data():
            datum.check_fits(shape, f"the result of {self.inner!r}")
        if (wanted := shape_of_space(self.outer.space)) not in (None, shape):
            raise ValueError(
                f"{self.outer!r} takes shape {wanted}, but the result of "
                f"{self.inner!r} has shape {shape}."
            )
        self.outer.check_shape(shape)

    def __call__(self, x: BlocksLike) -> float:
        if self.on_blocks or has_opaque_side(self.inner):
            return float(self.outer(self.inner(x)))
        return Function.__call__(self, x)

    @property
    def on_blocks(self) -> bool:
        """Whether the map takes or gives a tuple."""
        return any(isinstance(s, ProductSpace) for s in (self.inner.domain, self.inner.codomain))

    def expanded(self, shape: Shape) -> Function:
        if is_unfitted(self.inner):
            return self.outer @ fitted(self.inner, shape)
        inside = self.outer if self.inner.domain is not None else self.outer.expanded(shape)
        return self if inside is self.outer else inside @ self.inner

    def operands(self) -> Iterable[object]:
        return [self.outer, self.inner]

    @property
    def parts(self) -> Iterable[Function]:
        return [self.outer]

    @property
    def space(self) -> Space | None:
        return self.outer.space if self.inner.domain is None else self.inner.domain

    @cached_property
    def _euclidean(self) -> LinearMap:
        return euclidean(self.inner)

    @property
    def _frame(self) -> float | None:
        """The c with inner·inner* = cI, if there is one."""
        frame = None if self.on_blocks else frame_of(self._euclidean)
        return frame.scale if frame else None

    @property
    def _defect(self) -> float:
        """The relative error of `_frame` that rounding does not explain."""
        frame = frame_of(self._euclidean)
        return frame.defect if frame else 0.0

    def _coefficients(self, y: Array, frame: float) -> Array:
        """Return the z for which inner*(z) is nearest to y."""
        z = self.inner.apply(y) * (1 / frame)
        if self._defect:  # Else z would miss a set that it lies on the edge of.
            z = z + self.inner.apply(y - self._euclidean.apply(z, adjoint=True)) * (1 / frame)
        return z

    def value(self, xp: Namespace, x: Array) -> float:
        image = self.inner.apply(x)
        if self.on_blocks:
            return self.outer.value(xp, image)
        if not self.outer.is_indicator:
            return value_near(self.outer, xp, image, length(image))
        leeway = 1 + 10 * self._defect / slack(x)  # The projection is no better than the frame.
        return value_near(
            self.outer, xp, image, leeway * self._euclidean.norm_bound().value * length(x)
        )

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        if (frame := self._frame) and self.outer.has_prox:
            image = self.inner.apply(v)
            step = step if self.separable else common_step(xp, step)
            moved = self.outer.resolve(image, frame * step)
            if self._is_square(image, v):  # No v is added back, so no rounding of v is left.
                return self._euclidean.apply(moved, adjoint=True) * (1 / frame)
            move = moved - image
            return v + self._euclidean.apply(move, adjoint=True) * (1 / frame)
        if self.hessian() is not None:
            return quadratic_prox(self, xp, v, step)
        raise Unavailable(
            f"{self!r} has no explicit prox. Pass it to `solve`, or to `Problem` as `g` and `L`."
        )

    @staticmethod
    def _is_square(image: Array, v: Array) -> bool:
        """Say whether a tight frame is square, and so a multiple of a unitary map."""
        sizes = (math.prod(array.shape) * (1 + is_complex(array)) for array in (image, v))
        return len(set(sizes)) == 1

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        if not ((frame := self._frame) and self.outer.has_conjugate_prox):
            return Function.conjugate_formula(self, xp, v, step, weight)
        step = step if self.separable else common_step(xp, step)
        z = self.outer.resolve_conjugate(self.inner.apply(v) * (1 / frame), step / frame, weight)
        return self._euclidean.apply(z, adjoint=True)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        if frame := self._frame:
            z = self._coefficients(y, frame)
            outside = indicator(length(self._euclidean.apply(z, adjoint=True) - y), length(y), y)
            ray = self.outer.support_ray(xp, z) if self.outer.is_indicator else None
            return outside + (ray.value_at(z) if ray else float(self.outer.conjugate_value(xp, z)))
        if self.hessian() is not None:
            return quadratic_conjugate(self, xp, y)
        return Function.conjugate_value(self, xp, y)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return quadratic_maximiser(self, xp, y)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray | None:
        if self.on_blocks:
            return None
        image = self.inner.apply(d)
        if (ray := self.outer.recession_ray(xp, image)) is None:
            return None
        move = ray.direction - image
        if frame := self._frame:
            return Ray(d + self._euclidean.apply(move, adjoint=True) * (1 / frame), ray.value)
        # The projection would take an iteration, so a direction outside the cone gives way to 0.
        outside = indicator(length(move), self._euclidean.norm_bound().value * length(d), d)
        return Ray.origin(d) if outside else Ray(d, ray.value)

    def support_ray(self, xp: Namespace, d: Array) -> Ray | None:
        if not (frame := self._frame):
            return Ray.origin(d) if self.full_domain and not self.on_blocks else None
        ray = self.outer.support_ray(xp, self._coefficients(d, frame))
        return ray and Ray(self._euclidean.apply(ray.direction, adjoint=True), ray.value)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return self._euclidean.apply(self.outer.derivative(self.inner.apply(x)), adjoint=True)

    def hessian(self) -> Terms | None:
        terms = self.outer.hessian()
        if terms is None or self.on_blocks:
            return None
        return (self._euclidean.H @ Combination(terms, None, None) @ self._euclidean).terms

    def sizes(self, shape: Shape) -> Sizes:
        if self.on_blocks:
            return Sizes()
        inside = self.outer.sizes(shape_of_space(self.inner.codomain) or shape)
        norm = self._euclidean.norm_bound().value
        return Sizes(inside.argument / norm, inside.value * norm) if norm else Sizes()

    def data(self) -> Iterable[Datum]:
        data = [*self.outer.data(), *self.inner.data()]
        return data if self.inner.domain is None else remote(data)

    @property
    def origin(self) -> Origin:
        return self.outer.origin

    @property
    def convex(self) -> bool:
        return self.outer.convex

    @cached_property
    def separable(self) -> bool:
        return self.outer.separable and all(map(is_scaling, self.inner.terms))

    @cached_property
    def real_only(self) -> bool:
        return self.outer.real_only and all(map(is_scaling, self.inner.terms))

    @property
    def is_indicator(self) -> bool:
        return self.outer.is_indicator

    @property
    def strong_convexity(self) -> float:
        return self.outer.strong_convexity * self._euclidean.lower_bound() ** 2

    @property
    def smoothness_bound(self) -> Bound | None:
        bound = self.outer.smoothness_bound
        return bound and bound * self._euclidean.norm_bound() ** 2

    @cached_property
    def has_prox(self) -> bool:
        return self.hessian() is not None or (self.outer.has_prox and bool(self._frame))

    @property
    def full_domain(self) -> bool:
        return self.outer.full_domain

    @property
    def has_conjugate_gradient(self) -> bool:
        return self.hessian() is not None and self.strong_convexity > 0

    @property
    def has_gradient(self) -> bool:
        return self.outer.has_gradient

    def __repr__(self) -> str:
        outer, inner = repr(self.outer), repr(self.inner)
        outer = f"({outer})" if " + " in outer else outer
        return f"{outer} @ ({inner})" if " + " in inner or " * " in inner else f"{outer} @ {inner}"
