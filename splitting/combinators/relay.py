"""Passes balanced steps from one run to the next."""

from typing import TypeAlias

import attrs
import numpy as np

# Numbers for each block, and under None those that the blocks share.
Learned: TypeAlias = dict[int | None, np.ndarray]

# A run's first steps differ by at most this factor from those that its own data suggest. A run
# that came to rest, as at x = 0, leaves extreme ones, from which the next would not recover.
FARTHEST = 20.0
# Steps that suited a like problem are better evidence than one short epoch, so each restart goes
# only this share of its usual way.
CAUTION = 0.7


@attrs.define(eq=False)
class Relay:
    """Holds what the latest run has `learned` of its metric."""

    learned: Learned = attrs.Factory(dict)

    def fits(self, own: Learned) -> bool:
        """Say whether a run whose metric has the numbers `own` can take these instead."""
        return _shapes(self.learned) == _shapes(own)


def _shapes(learned: Learned) -> dict[int | None, tuple[int, ...]]:
    return {k: np.shape(numbers) for k, numbers in learned.items()}
