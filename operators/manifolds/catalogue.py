"""The manifolds of constant curvature: the circle, spheres and hyperbolic spaces."""

import functools
import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from operators.manifolds.base import Manifold, tiny, truths
from spaces.arrays.backend import Array, Namespace, Shape, dtype_of
from spaces.arrays.inputs import as_count
from spaces.trust import built_in


@built_in
@attrs.frozen(repr=False)
class Circle(Manifold):
    """Angles in (−π, π], such as a phase. A point is one number, with no axis of its own.

    Examples:
        >>> import splitting as sp
        >>> sp.Circle().log(3.0, -3.0).round(4)
        np.float64(0.2832)
    """

    point_shape: ClassVar[Shape] = ()
    curvature: ClassVar[float] = 0.0

    def exp_formula(self, xp: Namespace, x: Array, v: Array) -> Array:
        angle = _wrapped(xp, x + v)
        return xp.where(xp.abs(angle) >= math.pi, math.pi, angle)

    def log_formula(self, xp: Namespace, x: Array, p: Array) -> Array:
        return _wrapped(xp, p - x)

    def transport_formula(self, xp: Namespace, x: Array, p: Array, v: Array) -> Array:
        return 1.0 * v

    def inner_formula(self, xp: Namespace, x: Array, u: Array, v: Array) -> Array:
        return u * v

    def length(self, x: Array, *vectors: Array) -> Array:
        return abs(vectors[0]) if len(vectors) == 1 else super().length(x, *vectors)

    def flaws(self, x: np.ndarray, slack: float) -> Mapping[str, np.ndarray]:
        text = "lies outside (−π, π]; give radians, wrapped with `np.angle(np.exp(1j * angles))`"
        return {text: abs(x) > math.pi * (1 + slack)}


def _wrapped(xp: Namespace, angle: Array) -> Array:
    """This is odd even at ±π, so that opposite points agree on the way between them."""
    return angle - 2 * math.pi * xp.round(angle * (0.5 / math.pi))


def _as_dimension(d: object) -> int:
    return as_count(d, "d", at_least=1)


@attrs.frozen(repr=False)
class _Hypersurface(Manifold):
    """A surface of dimension d and constant curvature ±1, among vectors of d + 1 entries."""

    d: int = attrs.field(converter=_as_dimension)

    @property
    def point_shape(self) -> Shape:
        return (self.d + 1,)

    @property
    def curvature(self) -> float:
        return 1.0 if self.d > 1 else 0.0


def _sum(xp: Namespace, a: Array) -> Array:
    return xp.sum(a, axis=-1, keepdims=True)


@functools.cache  # A graph knows a constant by its identity.
def _is_entry(k: int, length: int) -> np.ndarray:
    return np.arange(length) == k


class _Arc(NamedTuple):
    """The unit vector in which a great circle leaves a point, and the angle that it spans."""

    direction: Array
    sine: Array
    cosine: Array


@built_in
@attrs.frozen(repr=False)
class Sphere(_Hypersurface):
    """Unit vectors of d + 1 entries, such as directions or chromaticities for d = 2.

    Between opposite points it chooses one great circle, the same from either end.

    Args:
        d: The dimension.

    Raises:
        ValueError: `d` is not a whole number of at least 1.

    Examples:
        >>> import splitting as sp
        >>> sp.Sphere(2).geodesic([1, 0, 0], [0, 1, 0], 1 / 3).round(3)
        array([0.866, 0.5  , 0.   ])
    """

    def exp_formula(self, xp: Namespace, x: Array, v: Array) -> Array:
        t = xp.sqrt(_sum(xp, v * v) + tiny(x))
        p = xp.cos(t) * x + xp.sin(t) / t * v
        return p * (1 / xp.sqrt(_sum(xp, p * p)))

    def log_formula(self, xp: Namespace, x: Array, p: Array) -> Array:
        arc = self._arc(xp, x, p)
        return xp.atan2(arc.sine, arc.cosine) * arc.direction

    def transport_formula(self, xp: Namespace, x: Array, p: Array, v: Array) -> Array:
        # The part along the arc turns with it. The usual formula divides by 1 + ⟨x, p⟩.
        e, sine, cosine = self._arc(xp, x, p)
        turned = v + _sum(xp, e * v) * ((cosine - 1) * e - sine * x)
        return turned - _sum(xp, p * turned) * p

    def inner_formula(self, xp: Namespace, x: Array, u: Array, v: Array) -> Array:
        return xp.sum(u * v, axis=-1)

    def _arc(self, xp: Namespace, x: Array, p: Array) -> _Arc:
        cosine = _sum(xp, x * p)
        is_far = cosine < 0
        chord = p + xp.where(is_far, x, -x)  # Exact near x and near −x, where digits would go.
        rounding = 16 * float(np.finfo(dtype_of(x)).eps)
        is_opposite = is_far & (_sum(xp, chord * chord) < rounding**2)
        chord = xp.where(is_opposite, self._aside(xp, x), chord)
        across = chord - _sum(xp, x * chord) * x
        sine = xp.sqrt(_sum(xp, across * across))
        return _Arc(
            across * (1 / (sine + tiny(x) ** 0.5)), xp.where(is_opposite, 0.0, sine), cosine
        )

    def _aside(self, xp: Namespace, x: Array) -> Array:
        """Return the first or the second unit vector, whichever is further from ±x."""
        first, second = (truths(_is_entry(k, self.d + 1), x) for k in (0, 1))
        is_near_first = _sum(xp, xp.where(first, x * x, 0.0)) > 0.5
        return xp.where(xp.where(is_near_first, second, first), xp.ones_like(x), 0.0)

    def flaws(self, x: np.ndarray, slack: float) -> Mapping[str, np.ndarray]:
        text = "is not of unit length; divide by `np.linalg.norm(..., axis=-1, keepdims=True)`"
        return {text: abs(np.linalg.norm(x.astype(np.float64), axis=-1) - 1) > slack}


@built_in
@attrs.frozen(repr=False)
class Hyperbolic(_Hypersurface):
    """Hyperbolic space as the hyperboloid of vectors (s, √(1 + ‖s‖²)), with d entries in s.

    The inner product negates the product of the last entries.

    Args:
        d: The dimension. A point has d + 1 entries.

    Raises:
        ValueError: `d` is not a whole number of at least 1.

    Examples:
        >>> import numpy as np
        >>> import splitting as sp
        >>> sp.Hyperbolic(1).distance([0, 1], [np.sinh(2), np.cosh(2)]).round(12)
        np.float64(2.0)
    """

    hadamard: ClassVar[bool] = True

    def exp_formula(self, xp: Namespace, x: Array, v: Array) -> Array:
        t = xp.sqrt(xp.abs(self._minkowski(xp, v, v)) + tiny(x))
        grown = xp.expm1(t)
        share = grown / (1 + grown)
        p = (1 + grown * share / 2) * x + (grown + share) / (2 * t) * v  # cosh t and sinh t / t.
        return xp.where(self._is_last(x), xp.sqrt(1 + self._spatial(xp, p, p)), p)

    def log_formula(self, xp: Namespace, x: Array, p: Array) -> Array:
        excess = self._excess(xp, x, p)
        sinh = xp.sqrt(excess * (excess + 2) + tiny(x))
        return xp.log1p(excess + sinh) / sinh * (p - x - excess * x)

    def transport_formula(self, xp: Namespace, x: Array, p: Array, v: Array) -> Array:
        w = v + self._minkowski(xp, p - x, v) / (2 + self._excess(xp, x, p)) * (x + p)
        last = _sum(xp, xp.where(self._is_last(x), p, 0.0))
        return xp.where(self._is_last(x), self._spatial(xp, p, w) / last, w)

    def inner_formula(self, xp: Namespace, x: Array, u: Array, v: Array) -> Array:
        return self._minkowski(xp, u, v)[..., 0]

    def _excess(self, xp: Namespace, x: Array, p: Array) -> Array:
        """Return cosh d − 1, by the formula that keeps more digits at this distance."""
        far, near = -1 - self._minkowski(xp, x, p), self._minkowski(xp, p - x, p - x) / 2
        return xp.where(far > 1, far, xp.abs(near))

    def _is_last(self, x: Array) -> Array:
        return truths(_is_entry(self.d, self.d + 1), x)

    def _minkowski(self, xp: Namespace, u: Array, v: Array) -> Array:
        return _sum(xp, xp.where(self._is_last(u), -(u * v), u * v))

    def _spatial(self, xp: Namespace, u: Array, v: Array) -> Array:
        return _sum(xp, xp.where(self._is_last(u), 0.0, u * v))

    def flaws(self, x: np.ndarray, slack: float) -> Mapping[str, np.ndarray]:
        last = np.hypot(1, np.linalg.norm(x[..., :-1].astype(np.float64), axis=-1))
        # Inner products there cancel terms of the size last², which must leave three digits.
        is_remote = last > (1e-3 / float(np.finfo(x.dtype).eps)) ** 0.5
        return {
            "is not on the hyperboloid; its last entry must be √(1 + the others' squares)": (
                abs(x[..., -1] - last) > slack * last
            ),
            f"lies too far from (0, …, 0, 1) for {x.dtype}; move the data towards that point"
            + ", or use float64" * (x.dtype == np.float32): is_remote,
        }
