"""Proof that a problem has no solution, from the direction in which its iterates run away.

Let A + B = ∂φ + S with S skew. Every w in its range has ⟨w, d⟩ ≤ φ^∞(d) + σ_dom φ(−Sd), so a
direction d that makes the right side negative shows that there is no zero. A dual direction
shows that the constraints cannot be met, and a primal one that the objective has no lower bound.
Without a zero, z/k tends to the limit of Tz − z, which is such a direction; it is refined here
until the inequality holds to within rounding.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from operators import Function, Zero
from operators.foundation.formulas import Unavailable
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.derived import Conjugate, unscaled
from operators.functions.calculus.sums import summands
from operators.functions.catalogue.norms import Norm
from operators.functions.helpers.rays import Ray
from operators.inclusion.table import adjoint_terms, linear_blocks
from operators.maps.base import Terms, evaluate, triangle_bound
from operators.maps.solves.entries import block_matrix
from spaces.arrays.backend import (
    Array,
    Backend,
    Namespace,
    dtype_of,
    floating,
    is_complex,
    largest_magnitude,
    like,
    namespace,
)
from spaces.distributed.layout import NeedsWholeArray
from spaces.distributed.scattered import drawn, layout_of
from spaces.graph.primitives import inner
from splitting.iteration.state import State
from splitting.solving.gap.saddle import Part, saddle_form
from splitting.solving.growth import Growth
from splitting.solving.polish import polished

Direction = dict[int, Array]
RayFinder = Callable[..., Ray | None]

# A proof must be exact for maps whose entries each differ from the true ones by this fraction.
_BACKWARD_ERROR = 1e-12
# Entries of a refined direction that are this small beside the largest may stand for zeros.
_NEGLIGIBLE = (0.0, 1e-14, 1e-10)
# In an iterate, entries this small beside the largest may be what does not run away.
_JUNK = (1e-12, 1e-8, 1e-4)
# Refine only a direction that already rules out solutions this many times as large as the iterate.
_REACH = 10
_ROUNDINGS = 1000


def verdict(state: State, growth: Growth, steps: int) -> str | None:
    """Return "infeasible" or "unbounded" if `steps` refinements give a proof, and else None."""
    T = state.operator
    has_entries = all(space.is_entrywise for space in state.machine.spaces)
    if not has_entries or (form := saddle_form(T)) is None:
        return None
    parts, couplings = form[0], linear_blocks(form[1]) or {}
    dual = set(T.roles.dual.values())
    if any((i in dual) == (j in dual) for i, j in couplings):
        return None
    rounding = state.machine.graph.rounding

    def is_proved(is_dual: bool, weight: float) -> bool:
        blocks = [k for k in parts if (k in dual) == is_dual]
        if all(_stays_near(parts[k].function) for k in blocks):
            return False  # The test below takes many copies of the iterate.
        point = dict(enumerate(state.blocks()))
        side = {k: _widened(point[k]) for k in blocks}
        try:
            inequality = _Inequality.of(parts, couplings, point, side, weight)
            with np.errstate(all="ignore"):
                candidates = inequality.candidates(side, steps) if side else ()
                return any(inequality.is_proved_by(d, rounding) for d in candidates)
        except (Unavailable, NeedsWholeArray):
            return False

    primal_drifts, dual_drifts = growth.drifting
    if dual_drifts:  # The constraints may not be met, so "unbounded" could mislead.
        # The size of an x that runs away too says nothing about a solution.
        weight = growth.first[0] / growth.latest[0] if primal_drifts else 1.0
        return "infeasible" if is_proved(True, weight) else None
    if not is_proved(False, 1.0):
        return None
    return "infeasible" if is_proved(True, 0.0) else "unbounded"  # Short dual steps hide a drift.


def _stays_near(f: Function) -> bool:
    """Say whether `f` certainly rises faster than linearly, as the conjugate of a norm does."""
    inside = unscaled(f.function)[0] if isinstance(f, Conjugate) else None
    return f.strong_convexity > 0 or isinstance(inside, Norm)


class _Image(NamedTuple):
    """A term find_ray(Σ mapⱼ dⱼ). Leaving its cone by v can cost up to ‖v‖ times `multiplier`."""

    maps: dict[int, Terms]
    find_ray: RayFinder
    multiplier: float
    is_complex: bool

    def at(self, d: Direction) -> Array:
        parts = {(chain, j): c for j, terms in self.maps.items() for chain, c in terms.items()}
        return _as_kind(evaluate(parts, d.__getitem__), self.is_complex)

    def pull_back(self, v: Array, j: int) -> Array:
        parts = {(chain, j): c for chain, c in adjoint_terms(self.maps[j]).items()}
        return evaluate(parts, lambda _: v)

    @property
    def norm(self) -> float:
        return math.hypot(*(triangle_bound(terms).value for terms in self.maps.values()))


@attrs.frozen(eq=False)
class _Inequality:
    """φ^∞(d) + σ_dom φ(−Sd) < 0 for directions on one side, term by term."""

    own: dict[int, RayFinder]
    images: list[_Image]

    @staticmethod
    def of(
        parts: dict[int, Part],
        couplings: dict[tuple[int, int], Terms],
        point: Direction,
        side: Iterable[int],
        weight: float,
    ) -> "_Inequality":
        own: dict[int, RayFinder] = {}
        images = []
        for k in side:
            terms = summands(parts[k].function)
            plain = [term for term in terms if not isinstance(term, Composed)] or [Zero()]
            own[k] = _weighed(sum(plain[1:], plain[0]).recession_ray, parts[k], is_slope=False)
            for term in (term for term in terms if isinstance(term, Composed)):
                if parts[k].weights is not None:
                    raise Unavailable("The maps inside a function do not know the weights.")
                value = term.inner.apply(point[k])
                slope = _length(term.outer.derivative(value)) if term.outer.has_gradient else 0.0
                find_ray = term.outer.recession_ray
                images.append(_Image({k: term.inner.terms}, find_ray, slope, is_complex(value)))
        rows: dict[int, dict[int, Terms]] = {}
        for (i, j), block in couplings.items():
            if j in own:
                rows.setdefault(i, {})[j] = {chain: -c for chain, c in block.items()}
        for i, maps in rows.items():
            size = weight * _length(point[i])
            find_ray = _weighed(parts[i].function.support_ray, parts[i], is_slope=True)
            images.append(_Image(maps, find_ray, size, is_complex(point[i])))
        return _Inequality(own, images)

    def _projected(self, d: Direction) -> tuple[Direction, list[float]]:
        rays = {k: _ray(find_ray, d[k]) for k, find_ray in self.own.items()}
        return {k: ray.direction for k, ray in rays.items()}, [ray.value for ray in rays.values()]

    def _excesses(self, d: Direction) -> tuple[list[Array], list[float]]:
        """Return by how much each image misses its cone, and the value where it would land."""
        vectors = [image.at(d) for image in self.images]
        rays = [_ray(image.find_ray, v) for image, v in zip(self.images, vectors, strict=True)]
        return [v - r.direction for v, r in zip(vectors, rays, strict=True)], [
            r.value for r in rays
        ]

    def candidates(self, d: Direction, steps: int) -> Iterator[Direction]:
        """Yield directions near `d` that may satisfy the inequality exactly."""
        d, own = self._projected(d)
        excesses, values = self._excesses(d)
        if sum(own + values) < 0:
            yield from self._polished(d, excesses)
        if self._promises(own + values, excesses) and (refined := self._refined(d, steps)):
            yield from (_cleaned(refined, fraction) for fraction in _NEGLIGIBLE)

    def _promises(self, values: list[float], excesses: list[Array]) -> bool:
        pairs = zip(excesses, self.images, strict=True)
        return sum(values) < -_REACH * sum(_length(e) * image.multiplier for e, image in pairs)

    def _polished(self, d: Direction, images: list[Array]) -> Iterator[Direction]:
        if not self.images or not all(type(v) is np.ndarray for v in d.values()):
            return
        blocks = {
            (i, j): terms for i, image in enumerate(self.images) for j, terms in image.maps.items()
        }
        matrix = block_matrix(blocks, {j: v.shape for j, v in d.items()})
        if matrix is None or (is_complex(matrix) and not all(im.is_complex for im in self.images)):
            return

        def own(flat: np.ndarray) -> np.ndarray:
            return _joined(
                self._projected(dict(zip(d, _split(flat, d.values()), strict=True)))[0].values()
            )

        def of_image(flat: np.ndarray) -> np.ndarray:
            pairs = zip(self.images, _split(flat, images), strict=True)
            return _joined(_ray(image.find_ray, v).direction for image, v in pairs)

        for fraction in _JUNK:
            start = _joined(_cleaned(d, fraction).values())
            if (flat := polished(matrix, start, own, of_image, _BACKWARD_ERROR / 100)) is not None:
                yield dict(zip(d, _split(flat, d.values()), strict=True))

    def _refined(self, d: Direction, steps: int) -> Direction | None:
        """Move d into all cones by accelerated projected gradients; None if it stops promising."""
        norms = [image.norm or 1.0 for image in self.images]
        shares = {k: sum(k in image.maps for image in self.images) for k in d}
        step = 1 / max(1, *shares.values())
        d, own = self._projected(d)
        ahead, streak, best, patience = d, 0, math.inf, 0
        for _ in range(steps):
            excesses, values = self._excesses(ahead)
            misses = [_length(excess) for excess in excesses]
            if streak == 0 and not self._promises(own + values, excesses):
                return None
            miss = math.hypot(*(m / norm for m, norm in zip(misses, norms, strict=True)))
            miss /= math.hypot(*map(_length, d.values())) or 1.0
            best, patience = (miss, 0) if miss < best else (best, patience + 1)
            if miss < 1e-17 or (miss < 1e-15 and patience > 2):  # Only rounding is left.
                if streak == 0:
                    break
                d, own = self._projected(ahead)
                ahead, streak = d, 0
                continue
            moved = dict(ahead)
            for image, excess, norm in zip(self.images, excesses, norms, strict=True):
                for j in image.maps:
                    slope = _as_kind(image.pull_back(excess, j), is_complex(d[j]))
                    moved[j] = moved[j] - step / norm**2 * slope
            new, own = self._projected(moved)
            uphill = sum(float(inner(ahead[k] - new[k], new[k] - d[k])) for k in d) > 0
            streak = 0 if uphill else streak + 1
            d, ahead = new, {k: new[k] + streak / (streak + 3) * (new[k] - d[k]) for k in d}
        return d

    def is_proved_by(self, d: Direction, rounding: float) -> bool:
        """Test the inequality entry by entry, so that a row in small units counts like any other.

        Each quantity is compared with the size of its terms before they cancel, which shows when
        the entries of d get random factors. Data are trusted only up to their `rounding`.
        """
        d, own = self._projected(d)
        excesses, values = self._excesses(d)
        if not sum(own + values) < 0:
            return False
        rng, scale = np.random.default_rng(0), 0.0
        sizes: list[Array] = [0.0] * len(self.images)
        for _ in range(3):
            trial = {k: v * _factors(rng, v) for k, v in d.items()}
            sizes = [size + abs(im.at(trial)) for size, im in zip(sizes, self.images, strict=True)]
            scale += sum(map(abs, self._projected(trial)[1] + self._excesses(trial)[1]))
        inside = all(
            bool(namespace(excess).all(abs(excess) <= _BACKWARD_ERROR * size))
            for excess, size in zip(excesses, sizes, strict=True)
        )
        scale += sum(map(abs, own + values))
        return inside and sum(own + values) < -_ROUNDINGS * rounding * scale


def _weighed(find_ray: RayFinder, part: Part, *, is_slope: bool) -> RayFinder:
    """Return a find_ray in a weighted space. Weights are constant on groups, so they keep its cone."""

    def in_space(xp: Namespace, v: Array) -> Ray | None:
        weighed = part.weighed(v, is_slope=is_slope)
        ray = find_ray(xp, weighed)
        return (
            ray
            if ray is None or weighed is v
            else Ray(ray.direction / like(part.weights, v), ray.value)
        )

    return find_ray if part.weights is None else in_space


def _joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])


def _split(flat: np.ndarray, likes: Collection[np.ndarray]) -> list[np.ndarray]:
    parts = zip(np.split(flat, np.cumsum([v.size for v in likes])[:-1]), likes, strict=True)
    return [_as_kind(part.reshape(v.shape), is_complex(v)) for part, v in parts]


def _cleaned(d: Direction, fraction: float) -> Direction:
    floor = fraction * max(map(largest_magnitude, d.values()))
    return {k: namespace(v).where(abs(v) > floor, v, 0 * v) for k, v in d.items()}


def _ray(find_ray: RayFinder, v: Array) -> Ray:
    ray = find_ray(namespace(v), v)
    if ray is None:
        raise Unavailable("A function does not say how it behaves at infinity.")
    return ray


def _length(v: Array) -> float:
    return math.sqrt(float(inner(v, v)))


def _widened(v: Array) -> Array:
    backend = Backend.of(v)
    return backend.put(v, floating(backend.widest, is_complex(v)))


def _as_kind(v: Array, complex_valued: bool) -> Array:
    return namespace(v).real(v) if is_complex(v) and not complex_valued else v


def _factors(rng: "np.random.Generator", like: Array) -> Array:
    values = drawn(lambda own, shape: own.uniform(-1, 1, shape), rng, like.shape, layout_of(like))
    return Backend.of(like).put(values, floating(dtype_of(like), False))
