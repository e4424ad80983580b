"""Terms whose dual vector can take up a given pull, because their map is cheap to invert."""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs

from operators import LinearMap
from operators.foundation.formulas import Unavailable
from operators.functions.calculus.frames import frame_of
from operators.functions.helpers.arithmetic import length, nonzero, pairing
from operators.maps.scalings import is_scaling, scaling_entries
from operators.maps.solves.systems import LinearSystem
from spaces.arrays.backend import Array, extremes, is_complex, namespace, shape_of
from spaces.caching import cached_property
from spaces.distributed.scattered import layout_of
from splitting.solving.gap.terms import Term, of_kind, random_like

# A dual vector that can move by this share of its size has room.
_NUDGE = 1e-9
# So many directions may be left to the other terms: fewer where they would fill much memory.
_FEWEST, _MOST, _MOST_ENTRIES = 8, 32, 2**24
# A random vector with less than this share outside the known directions shows no new one.
_NOTHING_NEW = 1e-9


class Room(NamedTuple):
    """For each entry of a dual vector at zero, 1 if it can rise, or fall, and else 0.

    One number stands for all entries if they agree.
    """

    up: Array
    down: Array

    @staticmethod
    def of(term: Term, u: Array) -> "Room":
        xp, f = namespace(u), term.function
        if f.supercoercive and (term.knows_conjugate(u) or term.has_parabola):
            return Room(1.0, 1.0)
        if not all(map(is_scaling, f.hessian() or {})):
            # The domain of the conjugate may be the range of a matrix, whose test is too lenient.
            return Room(0.0, 0.0)
        ones = xp.zeros_like(xp.abs(u)) + 1.0
        nudge = xp.zeros_like(u) + _NUDGE * (term.dual_size(u) or 1.0) / length(ones)
        try:
            values = [f.conjugate_entry_values(xp, y) for y in (nudge, -nudge)]
        except Unavailable:
            return Room(*(float(term.conjugate(y) < math.inf) for y in (nudge, -nudge)))
        masks = (xp.where(value < math.inf, ones, 0.0) for value in values)
        return Room(*map(_compact, masks))

    @property
    def movable(self) -> Array:
        return self.up + self.down - self.up * self.down

    @property
    def side(self) -> Array:
        """1 where an entry can only fall, as for x ≥ 0, −1 where it can only rise, and else 0."""
        return self.down - self.up


@attrs.frozen(eq=False)
class Absorber:
    """Term number `index`, whose map L on unknown `k` has the pseudo-inverse `solve` of L*L.

    `x` is any value of that unknown.
    """

    index: int
    term: Term
    room: Room
    k: int
    x: Array
    solve: Callable[[Array], Array]

    def lift(self, pull: Array) -> Array:
        """Return a small dual vector with this pull, apart from what is `missed`."""
        return self.room.movable * self.term.applied(self.k, of_kind(self.solve(pull), self.x))

    def preimage(self, u: Array) -> Array:
        """Return the least value of the unknown whose image is nearest to u."""
        return of_kind(self.solve(self.term.pull(self.k, u, self.x)), self.x)

    @cached_property
    def missed(self) -> list[Array] | None:
        """The directions in which `lift` fails, such as a constant under ∇; None if too many."""

        def unreached(v: Array) -> Array:
            return v - self.preimage(self.room.movable * self.term.applied(self.k, v))

        # The second application removes the rounding of the first.
        return _range_of(lambda v: unreached(unreached(v)), self.x, self.term.noise)


def inverse_gram(L: LinearMap, x: Array, u: Array) -> Callable[[Array], Array] | None:
    """Return the pseudo-inverse of L*L if it is cheap, for an L that takes x to u."""
    if all(map(is_scaling, L.terms)) and u.shape == x.shape:
        squares = scaling_entries(L.terms, x) ** 2
        squares = nonzero(namespace(x), squares) if shape_of(squares) else squares or 1.0
        return lambda r: r / squares
    if layout_of(x) is not None or _real_size(u) < _real_size(x):
        return None
    if (frame := frame_of(L.H)) is not None:
        return lambda r: r / frame.scale
    gram = (L.H @ L).terms
    system = LinearSystem(tuple(gram))
    if system.method == "conjugate gradients":
        return None
    return lambda r: system.solve(r, list(gram.values()), 0 * r)


def all_directions(x: Array) -> list[Array] | None:
    """Return what is missed of an unknown that has no absorber; None if that is too much."""
    return _range_of(lambda v: v, x, 0.0) if _real_size(x) <= _MOST else None


def _range_of(operator: Callable[[Array], Array], x: Array, noise: float) -> list[Array] | None:
    """Return an orthonormal basis of the range of a linear operator, if that is small."""
    basis: list[Array] = []

    def beyond_basis(v: Array) -> Array:
        for direction in basis:
            v = v - pairing(direction, v) * direction
        return v

    for seed in range(1 + min(max(_MOST_ENTRIES // _real_size(x), _FEWEST), _MOST)):
        probe = random_like(x, seed)
        new = beyond_basis(operator(beyond_basis(probe)))
        if length(new) <= max(_NOTHING_NEW, noise) * length(probe):
            return basis
        basis.append(new / length(new))
    return None


def _compact(mask: Array) -> Array:
    low, high = extremes(mask)
    return low if low == high else mask


def _real_size(v: Array) -> int:
    return math.prod(v.shape) * (1 + is_complex(v))
