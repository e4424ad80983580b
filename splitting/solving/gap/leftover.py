"""Cancels the pulls in the few directions that the absorbers miss, by least squares."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from operators.functions.helpers.arithmetic import length, pairing
from spaces.arrays.backend import Array, largest_magnitude, namespace
from splitting.solving.gap.absorbers import Room
from splitting.solving.gap.duals import Duals
from splitting.solving.gap.terms import Term, random_like

# Beyond this condition number, a direction that costs little cannot be told from a free one.
_WORST_CONDITION = 1e10


@attrs.frozen(eq=False)
class Leftover:
    """For each term, the images of the `count` directions that it sees, by their numbers.

    The dual vectors of the terms in `rooms` may move.
    """

    count: int
    images: Mapping[int, Mapping[int, Array]]
    rooms: Mapping[int, Room]

    @staticmethod
    def of(
        duals: Duals, missed: Mapping[int, Sequence[Array]], rooms: Mapping[int, Room]
    ) -> "Leftover | None":
        """Return the leftover of the directions `missed`, or None if `rooms` cannot cancel it."""
        images: dict[int, dict[int, Array]] = {}
        count = 0
        for k, directions in missed.items():
            for direction in directions:
                seen = {i: _seen(term, k, direction) for i, term in enumerate(duals.terms)}
                seen = {i: image for i, image in seen.items() if image is not None}
                for i, image in seen.items():
                    images.setdefault(i, {})[count] = image
                count += bool(seen)
        movers = {i: rooms[i] for i in images if i in rooms}
        leftover = Leftover(count, images, movers)
        gram, _ = leftover._gram({i: room.movable for i, room in movers.items()})
        return leftover if not count or np.linalg.cond(gram) <= _WORST_CONDITION else None

    def cancelled(self, duals: Duals) -> Duals:
        """Return the nearest vectors whose pulls cancel in these directions."""
        if not self.count:
            return duals
        weights = {i: _mobility(room, duals.y[i]) for i, room in self.rooms.items()}
        gram, units = self._gram(weights)
        inverse = np.linalg.pinv(gram) / np.outer(units, units)
        for _ in range(2):  # The second round mends the rounding of the first.
            excess = np.zeros(self.count)
            for i, images in self.images.items():
                excess[list(images)] += [pairing(image, duals.y[i]) for image in images.values()]
            shifts = (inverse @ excess).tolist()
            moves = {i: sum(shifts[j] * u for j, u in self.images[i].items()) for i in weights}
            duals = duals.changed({i: duals.y[i] - weights[i] * moves[i] for i in moves})
        return duals

    def _gram(self, weights: Mapping[int, Array]) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted products of the images, scaled to a unit diagonal, and the scales."""
        gram = np.zeros((self.count, self.count))
        for i, weight in weights.items():
            images = self.images[i]
            for j, image in images.items():
                weighted = weight * image
                gram[j, list(images)] += [pairing(weighted, other) for other in images.values()]
        units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        return gram / np.outer(units, units), units


def _seen(term: Term, k: int, direction: Array) -> Array | None:
    """Return the term's image of a direction, or None if all but rounding cancels in it."""
    if k not in term.maps:
        return None
    image = term.applied(k, direction)
    uncancelled = term.applied(k, direction * random_like(direction))
    return image if length(image) > term.noise * length(uncancelled) else None


def _mobility(room: Room, y: Array) -> Array:
    """Return how readily each entry moves: in proportion to itself if it must keep its sign."""
    xp = namespace(y)
    return room.up * room.down + xp.abs(room.side * y) / (largest_magnitude(y) or 1.0)
