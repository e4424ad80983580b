"""Keeps a point to go back to, and says when a run has become much worse than it was there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from spaces.graph.nodes import Node
from splitting.engines.machine import Machine

# The value may exceed the start's by the size of its terms, and the best one by this many times.
_WORSE = 10.0
# A problem with no value may have residuals this many times its data, or its first residual.
_STRAINED = 100.0
# Where terms cancel, a value near zero is no measure. The room is then this share of the scale.
_LEAST_ROOM = 1e-2


class Standing(NamedTuple):
    """How good a point is. `terms` sum to its value, which is infinite if it has none.

    `residual` and `scale`, which the data suggest, are in the units of the value too.
    """

    terms: Sequence[float]
    residual: float
    scale: float

    @property
    def value(self) -> float:
        return sum(self.terms)

    @property
    def strain(self) -> float:
        return self.residual / self.scale if self.scale else 0.0


class Safeguard:
    """Holds `cells` as they were at the lowest value or, without values, at a small residual."""

    def __init__(self, machine: Machine, cells: Sequence[Node], rounding: float) -> None:
        self.machine, self.cells, self.rounding = machine, cells, rounding
        self._copies = [machine.cell(cell, cell) for cell in cells]
        self.state = machine.record(best=None, room=0.0, strain=None, in_vain=False)

    def objects_to(self, now: Standing) -> bool:
        """Say whether a point is much worse than the one that is kept."""
        best, room, strain = (self.state[name] for name in ("best", "room", "strain"))
        if math.isfinite(now.value):
            return best is not None and now.value > best + room
        return strain is not None and now.strain > strain

    def accept(self, now: Standing) -> None:
        """Note a point to which there is no objection, and keep it if it is the best."""
        state, best = self.state, self.state["best"]
        if state["strain"] is None and now.strain:
            state["strain"] = _STRAINED * max(now.strain, 1.0)
        if not math.isfinite(now.value):
            if best is None and now.strain <= 1:
                self._keep()
        elif best is None or now.value < best:
            room = sum(map(abs, now.terms)) + self.rounding * now.scale
            if best is not None:
                room = min(_WORSE * room, best + state["room"] - now.value)
            state.update(best=now.value, room=room)
            self._keep()

    def go_back(self, now: Standing) -> None:
        """Return from a point that is much worse to the one that is kept."""
        state = self.state
        # If shorter steps did not help, the way to the answer leads uphill. It must not be barred.
        if not math.isfinite(now.value):
            state["strain"] *= 2
        elif state["in_vain"]:
            least = _LEAST_ROOM * now.scale if min(now.terms) < 0 else 0.0
            state["room"] = max(2 * state["room"], least)
        state["in_vain"] = True
        self.machine.load(dict(zip(self.cells, self._copies, strict=True)))

    def _keep(self) -> None:
        self.state["in_vain"] = False
        self.machine.load(dict(zip(self._copies, self.cells, strict=True)))
