"""Experiments on a formula where one of its nodes is tied with a level, and just beside that."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from spaces.arrays.backend import Array, largest_magnitude, namespace, to_host
from spaces.caching import cached_property
from spaces.graph.differentiation.kinks import finite_part
from spaces.graph.evaluation import evaluate
from spaces.graph.nodes import Node

_AGREEMENT, _ROUNDINGS = 5e-2, 1000
# The value is sampled at distances that grow by this factor, which is no power of two.
_GROWTH, _FARTHEST = 2.3, 1e9
# Secants that agree to this share lie on one line.
_STRAIGHT = 0.15


class Shift(NamedTuple):
    """How far to move a tied node. With `is_zone`, so are all entries that lie on the way."""

    distance: float
    is_zone: bool = False


def shifted(level: Array, distance: float, rounding: float) -> Array:
    """Return a level moved by `distance`, in its own units if they are large, and beyond rounding."""
    return level + distance + math.copysign(max(abs(distance), 4 * rounding), distance) * abs(level)


@attrs.frozen(eq=False)
class Experiment:
    """`point` holds the states, and `divisors` what the value or its slopes divide by.

    `decisions` say which pieces are taken.
    """

    value: Node
    slopes: Sequence[Node]
    node: Node
    level: Node
    divisors: Sequence[Node]
    decisions: Sequence[Node]
    point: Mapping[Node, Array]

    @np.errstate(all="ignore")
    def shifts(self) -> list[Shift]:
        """Return the moves that mend the slopes at the tie, if they are wrong."""
        tiny = self._tiny
        if self._divides_by_zero and (zones := self._zones()):
            return zones
        # A tie may hold on a whole region. Across a jump, the move would spoil the slopes there.
        sides = [distance for distance in (tiny, -tiny) if self._is_continuous(distance)]
        if len(sides) == 2 and self._is_hole([*sides, 30 * tiny]):
            return [Shift(tiny)]
        steep = [Shift(distance) for distance in sides if self._is_steep(distance)]
        return steep if len(steep) == 1 else []

    @property
    def _rounding(self) -> float:
        return self.node.graph.rounding

    @property
    def _tiny(self) -> float:
        return self._rounding**2.2  # It can still be squared.

    @cached_property
    def _tied(self) -> Array:
        return evaluate([self.level], self.point)[0]

    @cached_property
    def _sizes(self) -> list[float]:
        return [
            largest_magnitude(finite_part(slope)) for slope in evaluate(self.slopes, self.point)
        ]

    def _at(self, distance: float, roots: Sequence[Node] = ()) -> list[Array]:
        moved = shifted(self._tied, distance, self._rounding) if distance else self._tied
        return evaluate(roots or self.slopes, {**self.point, self.node: moved})

    @property
    def _divides_by_zero(self) -> bool:
        if not self.divisors:
            return False
        samples = (self._at(d, self.divisors) for d in (self._tiny, 400 * self._rounding))
        pairs = zip(*samples, strict=True)
        return any(namespace(a).any(abs(a) < abs(b) / 2) for a, b in pairs)

    def _is_continuous(self, distance: float) -> bool:
        further = math.copysign(400 * self._rounding, distance)
        (tied,), (nearest,), (near,) = (self._at(d, [self.value]) for d in (0, distance, further))
        miss, xp = abs(nearest - tied), namespace(tied)
        is_close = (miss <= _ROUNDINGS * self._rounding * abs(tied)) | (
            10 * miss <= abs(near - tied)
        )
        return bool(xp.all(is_close | ~xp.isfinite(tied)))

    def _is_in_one_piece(self, distance: float) -> bool:
        """A dead zone looks like digits that cancel, but its slopes are meant."""
        ends = (
            self._at(d, self.decisions) for d in (math.copysign(self._tiny, distance), distance)
        )
        return all(namespace(a).all(a == b) for a, b in zip(*ends, strict=True))

    def _zones(self) -> list[Shift]:
        """Beside a guarded 0/0 digits cancel, so the slope is taken where they are best."""
        sides = [edge for side in (1, -1) if (edge := self._edge(side))]
        sides = [edge for edge in sides if self._is_in_one_piece(edge)]
        distances = [*sides, *(1.7 * edge for edge in sides)]
        return [Shift(edge, True) for edge in sides] if sides and self._is_hole(distances) else []

    def _edge(self, side: int) -> float | None:
        """Return the distance at which the value lies best on a line through that at the tie.

        The first values that are more than noise decide, so no choice of units is made.
        """
        best, clear, misses = (math.inf, 0.0), 0, 0
        for distance, rises in self._windows(side):
            steps = np.diff(rises)
            ratios = steps[1:] / steps[:-1]
            is_clear = np.abs(ratios / ratios[0] - 1).max() < _STRAIGHT / 2  # A power law.
            clear = clear + 1 if is_clear or clear > 1 else 0
            bend = _bend(rises[:3])
            if bend < _STRAIGHT and (clear or _bend(rises[:4]) < 2 * _STRAIGHT):
                best, misses = min(best, (bend, distance)), 0
            else:
                misses += bool(best[1])
            if misses > 2 or (clear > 1 and not bend <= min(_STRAIGHT, 1000 * best[0])):
                break
        return best[1] or None

    def _windows(self, side: int) -> Iterator[tuple[float, np.ndarray]]:
        """Yield growing distances, each with the rise of the value there and at the next four."""
        (tied,), rises = self._at(0.0, [self.value]), []
        weights = np.random.default_rng(0).uniform(1, 2, self.value.shape)
        distance = side * self._tiny
        while abs(distance) < _FARTHEST:
            (value,) = self._at(distance, [self.value])
            rises.append(np.sum(weights * to_host(finite_part(value - tied))))
            if len(rises) >= 5:
                yield distance / _GROWTH**4, np.array(rises[-5:])
            distance *= _GROWTH

    def _is_hole(self, distances: Sequence[float]) -> bool:
        """Say whether the slopes at these distances agree with each other, and not with the tie's."""
        samples = self._at(0.0), *map(self._at, distances)
        for tied, first, *others in zip(*samples, strict=True):
            xp = namespace(tied)
            noise = _ROUNDINGS * self._rounding * largest_magnitude(finite_part(first))
            miss = xp.where(xp.isfinite(tied), abs(tied - first), abs(first) + 2 * noise)
            is_hole = miss > noise
            for other in others:
                is_hole = is_hole & (abs(other - first) < _AGREEMENT * miss)
            if xp.any(is_hole):
                return True
        return False

    def _is_steep(self, distance: float) -> bool:
        """Say whether a slope grows without bound towards the tie, unseen there, as for x·log(x)."""
        distances = 0.0, distance, distance / abs(distance) ** 0.5
        for size, tied, nearest, near in zip(self._sizes, *map(self._at, distances), strict=True):
            grows = (abs(nearest) > 1.5 * abs(near)) & (abs(near) > size)
            if namespace(tied).any(grows & (abs(tied) < abs(near))):
                return True
        return False


def _bend(rises: np.ndarray) -> float:
    """Return by what share the secants to successive distances differ."""
    secants = rises / _GROWTH ** np.arange(len(rises))
    return float(np.abs(secants / secants[0] - 1).max())
