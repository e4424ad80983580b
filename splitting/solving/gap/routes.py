"""Ways from the run's dual vectors to ones that prove a lower bound, and the search for them."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import attrs

from operators.functions.helpers.arithmetic import length
from spaces.arrays.backend import Array, extremes, namespace
from splitting.solving.gap.absorbers import Absorber, Room, all_directions, inverse_gram
from splitting.solving.gap.duals import Duals
from splitting.solving.gap.leftover import Leftover
from splitting.solving.gap.terms import random_like

Choice: TypeAlias = Mapping[int, Absorber | None]  # An unknown without one is all left over.

_MOST_CHOICES, _MOST_ROUTES = 16, 3
_REFINEMENTS = 3
# Under a sign constraint, the anchor belongs to a point this many times as large as the data.
_FAR = 1e4
# An anchor must stay feasible with this share of random vectors mixed in.
_TRIAL = 1e-10
# The anchor's share is sought between 2^_LEAST_EXPONENT and 1, with this many evaluations.
_LEAST_EXPONENT, _SEARCHES = -52.0, 16
_GOLDEN = (math.sqrt(5) - 1) / 2


@attrs.frozen(eq=False)
class Route:
    """The `absorbers` act in their order. Without an `anchor`, no vector can leave its domain."""

    absorbers: Sequence[Absorber]
    leftover: Leftover
    anchor: Sequence[Array] | None = None

    def restored(self, duals: Duals) -> Duals | None:
        """Return feasible dual vectors near these, or None if this route finds none."""
        balanced = self.balanced(self._completed(duals))
        if balanced is None or self.anchor is None or balanced.lower_bound() > -math.inf:
            return balanced
        share = _best_share(lambda share: self.mixed(balanced, share).lower_bound())
        return self.mixed(balanced, share)

    def _completed(self, duals: Duals) -> Duals:
        """Guess the vectors that neither the run, nor a gradient, nor an absorber supplies."""
        unknown = [i for i, term in enumerate(duals.terms) if term.lacks_dual]
        if {a.index for a in self.absorbers}.issuperset(unknown):
            return duals
        for i in 2 * unknown:  # Each guess depends on the others.
            duals = duals.guessed(i)
        return duals

    def balanced(self, duals: Duals) -> Duals | None:
        """Return vectors whose pulls cancel to within rounding, or None."""
        noise = max(term.noise for term in duals.terms)
        before = {k: duals.strength(k) for k in duals.x}
        duals = self.leftover.cancelled(duals)
        for _ in range(_REFINEMENTS):
            for a in self.absorbers:
                duals = duals.changed({a.index: duals.y[a.index] - a.lift(duals.imbalance(a.k))})
            sizes = {k: size + duals.strength(k) for k, size in before.items()}
            if all(length(duals.imbalance(k)) <= noise * size for k, size in sizes.items()):
                return duals
        return None

    def mixed(self, duals: Duals, share: float) -> Duals:
        """Return the vectors with this share of the anchor."""
        pairs = enumerate(zip(duals.y, self.anchor or (), strict=True))
        return duals.changed({i: (1 - share) * y + share * anchor for i, (y, anchor) in pairs})


class Routes:
    """The routes that the terms allow, the cheapest first. Each is set up when it is first reached.

    Of `duals`, only the terms and the kinds of the arrays matter.
    """

    def __init__(self, duals: Duals) -> None:
        self._duals = duals
        self._rooms = [Room.of(*pair) for pair in zip(duals.terms, duals.images, strict=True)]
        options = ([*self._absorbers(k), None] for k in duals.x)
        chosen = itertools.islice(itertools.product(*options), _MOST_CHOICES)
        self._choices = [dict(zip(duals.x, absorbers, strict=True)) for absorbers in chosen]
        self._tried: dict[int, Route | None] = {}

    def __iter__(self) -> Iterator[Route]:
        return itertools.islice(
            filter(None, map(self._nth, range(len(self._choices)))), _MOST_ROUTES
        )

    def _nth(self, n: int) -> Route | None:
        if n not in self._tried:
            self._tried[n] = self._route(self._choices[n])
        return self._tried[n]

    def _absorbers(self, k: int) -> list[Absorber]:
        x, found = self._duals.x[k], []
        for i, (term, room) in enumerate(zip(self._duals.terms, self._rooms, strict=True)):
            can_move = k in term.maps and extremes(room.movable)[1] > 0
            if can_move and (solve := inverse_gram(term.maps[k], x, self._duals.images[i])):
                found.append(Absorber(i, term, room, k, x, solve))
        return sorted(found, key=lambda a: (not a.term.is_plain, not a.term.function.supercoercive))

    def _route(self, choice: Choice) -> Route | None:
        """Return the route with these absorbers, if it can restore random vectors."""
        duals, missed = self._duals, {}
        for k, absorber in choice.items():
            directions = all_directions(duals.x[k]) if absorber is None else absorber.missed
            if directions is None:
                return None
            missed[k] = directions
        # A term of several unknowns passes a pull on to the others, so it acts first.
        absorbers = sorted(filter(None, choice.values()), key=lambda a: -len(a.term.maps))
        taken = {a.index for a in absorbers}
        others = {i: room for i, room in enumerate(self._rooms) if i not in taken}
        movers = {i: room for i, room in others.items() if not duals.terms[i].function.is_indicator}
        if (leftover := Leftover.of(duals, missed, movers)) is None:
            return None
        route = Route(absorbers, leftover)
        if (trial := route.balanced(self._random())) is None:
            return None
        if all(duals.terms[i].function.supercoercive for i in {*taken, *leftover.rooms}):
            return route
        for wanted in self._anchors(absorbers):
            if (anchor := route.balanced(self._within(wanted))) is not None:
                route = attrs.evolve(route, anchor=anchor.y)
                if route.mixed(trial, 1 - _TRIAL).lower_bound() > -math.inf:
                    return route
        return None

    def _anchors(self, absorbers: Sequence[Absorber]) -> Iterator[dict[int, Array]]:
        """Yield vectors to make an anchor from: none, or images of a far point of the constraint.

        For x ≥ 0 and a nonnegative A, the image A1 has the pull A*A1, which is positive.
        """
        yield {}
        signed = (a for a in absorbers if any(extremes(a.room.side)))
        far = {a.k: a.preimage(a.room.side + 0 * self._duals.images[a.index]) for a in signed}
        if far:
            taken = {a.index for a in absorbers}
            point = {k: far.get(k, 0 * x) for k, x in self._duals.x.items()}
            images = {i: t.image(point) for i, t in enumerate(self._duals.terms) if i not in taken}
            size = sum(self._duals.terms[i].dual_size(u) for i, u in images.items()) or 1.0
            factor = _FAR * size / (sum(map(length, images.values())) or 1.0)
            yield {i: factor * u for i, u in images.items()}

    def _random(self) -> Duals:
        """Return random vectors of the sizes that the data suggest."""
        point = {k: random_like(x, seed=k + 1) for k, x in self._duals.x.items()}
        wanted = {}
        for i, term in enumerate(self._duals.terms):
            u = term.image(point)
            wanted[i] = u * (term.dual_size(u) / (length(u) or 1.0))
        return self._within(wanted)

    def _within(self, wanted: Mapping[int, Array]) -> Duals:
        """Return these vectors, and zero for the other terms, moved into their domains."""
        duals, vectors = self._duals, {}
        for i, (term, u) in enumerate(zip(duals.terms, duals.images, strict=True)):
            sizes = term.function.sizes(tuple(u.shape))
            step = (sizes.value or 1.0) / (sizes.argument or 1.0)
            vectors[i] = term.within(wanted.get(i, namespace(u).zeros_like(u)), step)
        return duals.changed(vectors)


def _best_share(value: Callable[[float], float]) -> float:
    """Return where a concave function that is finite at 1 is largest, by golden sections."""
    low, high = _LEAST_EXPONENT, 0.0
    inner = high - _GOLDEN * (high - low)
    seen = {exponent: value(2**exponent) for exponent in (high, inner)}
    for _ in range(_SEARCHES - 2):
        other = low + high - inner
        seen[other] = value(2**other)
        left, right = sorted((inner, other))
        if seen[left] > seen[right]:
            inner, high = left, right
        else:
            low, inner = left, right
    return 2 ** max(seen, key=seen.__getitem__)
