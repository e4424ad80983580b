"""How far each block of a saddle problem moves, beside its natural size."""

import math
from collections.abc import Sequence

import numpy as np

from splitting.combinators.nonlinear.curvature import length
from splitting.engines.machine import Machine, Point

# An epoch moves each size half way, on a log scale, to what it showed, but no further than this.
_LARGEST_MOVE = math.log(10)
# After this many steps the primal sizes may outgrow the dual ones as fast as the step count does.
# For least squares that keeps a damping of order 1/k, as in Nesterov's method.
_FIRST_STEPS = 4
# A retreat divides the primal sizes by 4: x then takes shorter steps, and y keeps up with it.
_RETREAT = math.log(4)
# A run circles if no block gets further than this share of its path, and its residual stays
# above this share of what it was in the epoch before.
_DETOUR, _STAGNATION = 0.3, 0.9


class Ratios:
    """Follows the blocks at `point` through epochs. `factors` multiply their natural sizes."""

    def __init__(
        self, machine: Machine, point: Point, dual: Sequence[bool], rounding: float
    ) -> None:
        self.machine, self.point, self.dual = machine, point, np.array(dual)
        self.rounding = rounding
        self._anchor = [machine.cell(cell, cell) for cell in point]
        zeros = [0.0] * len(point)
        self.state = machine.record(
            shifts=zeros, safe=zeros, paths=zeros, residuals=None, retreats=0
        )

    @property
    def factors(self) -> list[float]:
        return [math.exp(shift) for shift in self.state["shifts"]]

    def begin(self) -> None:
        """Start an epoch at the current point."""
        self.state["paths"] = [0.0] * len(self.point)
        self.machine.load(dict(zip(self._anchor, self.point, strict=True)))

    def add(self, moves: Sequence[float]) -> None:
        """Note how far one step took each block."""
        self.state["paths"] = [a + b for a, b in zip(self.state["paths"], moves, strict=True)]

    def end(self, natural: Sequence[float], spans: Sequence[float], count: int) -> None:
        """Learn from an epoch, in which each block's steps added up to `spans`, after `count`."""
        z, anchor = (
            [self.machine.buffer(c) for c in cells] for cells in (self.point, self._anchor)
        )
        moved = np.array([length(new - old) for new, old in zip(z, anchor, strict=True)])
        noise = self.rounding * np.array([length(block) for block in z])
        paths, before = np.array(self.state["paths"]), self.state["residuals"]
        residuals = (paths / spans).tolist()
        self.state.update(residuals=residuals, safe=self.state["shifts"])
        if not np.all(np.isfinite(moved + noise)) or np.all(moved <= noise):
            return
        freedom = math.log(max(count / _FIRST_STEPS, 1.0))
        # Small sizes are bounded too, so that a block that rests can start again.
        lowest = np.minimum(-2 * freedom, self.state["shifts"])
        stagnates = before and np.dot(natural, residuals) > _STAGNATION * np.dot(natural, before)
        is_real = np.any((moved > noise)[~self.dual])  # At the answer, rounding circles too.
        if stagnates and is_real and np.all(moved <= _DETOUR * paths):
            self._retreat()
        else:
            self._follow(np.maximum(moved, noise) / natural, freedom)
        self.state["shifts"] = np.maximum(self.state["shifts"], lowest).tolist()

    def take_back(self) -> None:
        """Return to the sizes of the last epoch that came to its end, and retreat from there."""
        self.state["shifts"] = self.state["safe"]
        self._retreat()
        self.state["safe"] = self.state["shifts"]

    def _retreat(self) -> None:
        """Shorten the primal steps, and trust later movements half as much."""
        shifts = self.state["shifts"] - np.where(self.dual, 0.0, _RETREAT)
        self.state["shifts"] = (shifts - shifts.max()).tolist()
        self.state["retreats"] += 1

    def _follow(self, moved: np.ndarray, freedom: float) -> None:
        shifts, dual = np.array(self.state["shifts"]), self.dual
        wanted = np.log(moved) - shifts
        moves = np.maximum((wanted - wanted.max()) / 2, -_LARGEST_MOVE)
        shifts += moves * 0.5 ** self.state["retreats"]
        if dual.any():
            shifts[~dual] = np.minimum(shifts[~dual], shifts[dual].max() + freedom)
        self.state["shifts"] = (shifts - shifts.max()).tolist()
