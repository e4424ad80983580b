"""How the size of the iterate develops, which tells a blow-up or a drift from convergence."""

import math

import attrs
import numpy as np

from splitting.iteration.state import State

# No convergent method makes its iterates grow this much after the first step.
_BLOW_UP = 1e8
# A side drifts while it grows faster than this power of the iteration count.
_DRIFT = 0.1


@attrs.define
class Growth:
    """The largest entry on the primal and on the dual side, at the first and the latest look."""

    iteration: int = 0
    first: list[float] = attrs.field(factory=lambda: [0.0, 0.0])
    latest: list[float] = attrs.field(factory=lambda: [0.0, 0.0])
    drifting: list[bool] = attrs.field(factory=lambda: [False, False])

    def looked_at(self, state: State) -> "Growth":
        """Return the record after a look at the current iterate."""
        sizes, roles = state.magnitudes(), state.roles
        sides = (roles.primal.values(), roles.dual.values())
        now = [float(np.max([sizes[k] for k in side], initial=0.0)) for side in sides]
        if not all(map(math.isfinite, sizes)):
            now[0] = math.nan
        share = _DRIFT * (1 - self.iteration / state.iterations)
        return Growth(
            state.iterations,
            [first or size for first, size in zip(self.first, now, strict=True)],
            now,
            [size - old > share * size for old, size in zip(self.latest, now, strict=True)],
        )

    @property
    def finite(self) -> bool:
        return all(map(math.isfinite, self.latest))

    @property
    def exploded(self) -> bool:
        return max(self.latest) > _BLOW_UP * max(self.first)

    @property
    def inflation(self) -> float:
        """By how much a drift may have inflated the scale that the residual is relative to."""
        sides = zip(self.first, self.latest, self.drifting, strict=True)
        return max([1.0, *(latest / first for first, latest, drifting in sides if drifting)])
