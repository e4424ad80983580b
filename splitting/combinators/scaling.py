"""Steps that follow how far each block still has to move.

Among the block-diagonal scalings that keep P positive, ‖Δz‖_P is least for the diagonal
dᵢ = Σⱼ ‖Pᵢⱼ‖·mⱼ/mᵢ, where mᵢ = ‖Δzᵢ‖. With two blocks this is the primal weight ‖Δy‖/‖Δx‖ of
Applegate and others, "Practical large-scale linear programming using primal-dual hybrid gradient".
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from operators.foundation.bounds import Origin
from operators.foundation.effort import FIRST_EFFORT, with_effort
from operators.inclusion.facts.monotonicity import forward_constants, linear_part
from operators.inclusion.facts.positivity import Split
from operators.inclusion.table import Inclusion, Source, is_symmetric
from operators.maps.base import triangle_bound
from operators.maps.scalings import scaling_entries
from spaces.caching import cached_property
from spaces.trust import built_in
from splitting.combinators.geometry import difference, pairing
from splitting.combinators.relay import FARTHEST, Learned
from splitting.engines.machine import Point, Record, Watch, unlimited
from splitting.iteration.sweep_run import SweepRun

# The steps use this share of what positivity allows; less if a joint norm must be estimated.
_SHARE, _ESTIMATED_SHARE = 0.998, 0.985
# A restart moves each size half way, on a log scale, to what the epoch showed, within this limit.
_LARGEST_MOVE = math.log(1e2)
# After about this many steps the primal steps may grow only as fast as the step count does. An
# epoch that is short beside a slow oscillation would otherwise feed it, and throw x far away.
_FREE_STEPS = 30
# Movements this close to rounding say nothing.
_ROUNDINGS = 100
_AT_REST = math.log(1e8)
# An inactive constraint keeps this share of a neighbour's load, so that it can wake up.
_LEAST_LOAD = 1e-3
# After so many steps, the longer steps from twice the effort on a costly norm repay that effort.
_SHARPENED_AFTER = 64, 512


@built_in
@attrs.frozen(eq=False)
class Scaling:
    """The metrics that differ from a symmetric P by one factor on each diagonal block."""

    inclusion: Inclusion
    split: Split
    couplings: list[tuple[int, int, float]]  # ‖Dᵢ^-½ Pᵢⱼ Dⱼ^-½‖
    forward: list[float]  # Lᵢ/min Dᵢ
    share: float
    is_loose: bool = False  # More effort would sharpen these numbers.

    text = "balanced: each restart moves the steps towards the ratios of the blocks' movements"

    @staticmethod
    def of(inclusion: Inclusion, steps: float = FIRST_EFFORT) -> "Scaling":
        """Return the family, with bounds that take at most the effort `steps`."""
        with with_effort(steps) as work:
            family = Scaling._measured(inclusion)
        return attrs.evolve(family, is_loose=work.is_loose)

    @staticmethod
    def _measured(inclusion: Inclusion) -> "Scaling":
        split = Split.of(inclusion, linear_part(inclusion.metric))
        lowest, constants = split.lowest, forward_constants(inclusion)
        usable = is_symmetric(inclusion.metric) and not any(inclusion.momentum) and min(lowest) > 0
        if not usable or constants is None or any(i == j for i, j in split.rest):
            raise ValueError(
                "Balancing needs a symmetric P with 1/step on each diagonal block, and a "
                "cocoercive forward part, or else ADMM's P with matrices for maps. For "
                "Chambolle–Pock, take θ = 1."
            )
        couplings, share = [], _SHARE
        for (i, j), terms in split.rest.items():
            if i > j:
                continue
            if split.diagonal[i].keys() == split.diagonal[j].keys() == {()}:
                norm = triangle_bound(terms).value / math.sqrt(lowest[i] * lowest[j])
            else:
                pair = attrs.evolve(split, rest={(i, j): terms, (j, i): split.rest[j, i]})
                # The test of the whole would have to be numerical too, and apply the costly map.
                bound = pair.quick_ratio() if split.evened else pair.ratio(goal=0.0)
                norm = bound.value
                is_joint = bound.origin is Origin.ESTIMATED and not split.evened
                share = _ESTIMATED_SHARE if is_joint else share
            if norm > 0:
                couplings += [(i, j, norm), (j, i, norm)]
        forward = [bound.value / d for bound, d in zip(constants, lowest, strict=True)]
        return Scaling(inclusion, split, couplings, forward, share)

    def spread(self, sizes: Sequence[float]) -> list[float]:
        totals = [0.0] * len(sizes)
        for i, j, norm in self.couplings:
            totals[i] += norm * sizes[j]
        return totals

    def least_sizes(self, sizes: Sequence[float]) -> np.ndarray:
        """Return for each block the size below which its shorter step helps no neighbour."""
        totals, least = self.spread(sizes), np.full(len(sizes), math.inf)
        for i, j, norm in self.couplings:
            least[j] = min(least[j], _LEAST_LOAD * totals[i] / norm)
        return np.where(least < math.inf, least, 0.0)

    def at(self, sizes: Sequence[float]) -> Inclusion:
        """Return the inclusion whose steps suit blocks that must move by `sizes`, in the norm of D."""
        metric = [dict(row) for row in self.inclusion.metric]
        for k, total in enumerate(self.spread(sizes)):
            factor = total / sizes[k] / self.share + self.forward[k] or 1.0
            for chain in self.split.diagonal[k]:
                metric[k][chain, Source.block(k)] *= factor
        return attrs.evolve(self.inclusion, metric=tuple(metric))

    @cached_property
    def implied_sizes(self) -> list[float]:
        """The sizes that the steps of P itself would suit: the Perron vector."""
        sizes = [1.0] * len(self.forward)
        for _ in range(50):
            spread = self.spread(sizes)
            radius = math.hypot(*spread) / math.hypot(*sizes) or 1.0
            new = [(size + total / radius) / 2 for size, total in zip(sizes, spread, strict=True)]
            if new == sizes:
                break
            sizes = new
        return sizes

    @property
    def first(self) -> Inclusion:
        return self.at(self.implied_sizes)

    def steering(
        self,
        run: SweepRun,
        point: Point,
        anchor: Point,
        state: Record,
        allows: Callable[[Inclusion], bool],
    ) -> "ScalingSteering":
        return ScalingSteering(self, run, anchor, state, allows)


class ScalingSteering:
    """The sizes of one run, kept as the logarithms of their ratios to the first ones."""

    def __init__(
        self,
        family: Scaling,
        run: SweepRun,
        anchor: Point,
        state: Record,
        allows: Callable[[Inclusion], bool],
    ) -> None:
        self.family, self.run, self.anchor, self.allows = family, run, anchor, allows
        self.machine, self.state = run.machine, state
        self._primal = list(run.roles.primal.values())
        self._dual = list(run.roles.dual.values())
        self._rounding = self.machine.graph.rounding
        self._loaded: tuple[list[float], int] | None = None
        self._sharper = [family]
        state.update(shifts=[0.0] * len(anchor), earlier=[0.0] * len(anchor), steps=0, since=0)
        self._load()
        self.machine.watches.append(Watch(self._load, self._count, unlimited))

    def _count(self, steps: int) -> None:
        self.state["steps"] += steps

    def _load(self) -> None:
        if (wanted := (self.state["shifts"], self._doublings)) != self._loaded:
            self._loaded = wanted
            self.run.change(self._inclusion(self.state["shifts"]))

    @property
    def _doublings(self) -> int:
        """How often the effort has doubled. It changes only at a restart."""
        # With a forward part, longer steps would change how far the combinators may reflect.
        may_change = self.family.is_loose and not any(self.family.forward)
        return may_change * sum(self.state["since"] >= k for k in _SHARPENED_AFTER)

    def _inclusion(self, shifts: Sequence[float]) -> Inclusion:
        while (count := len(self._sharper)) <= self._doublings:
            self._sharper.append(Scaling.of(self.family.inclusion, FIRST_EFFORT * 2**count))
        pairs = zip(self.family.implied_sizes, shifts, strict=True)
        return self._sharper[self._doublings].at([size * math.exp(shift) for size, shift in pairs])

    def observe(self, z: Point) -> None:
        for part, vectors in (("moved", difference(z, self.anchor)), ("size", z)):
            pairs = zip(self.family.split.diagonal, vectors, strict=True)
            weighted = [scaling_entries(terms, u) * u for terms, u in pairs]
            for k, square in enumerate(pairing(self.machine, weighted, vectors)):
                self.machine.read((self, part, k), square)

    def _norms(self, part: str) -> np.ndarray:
        return np.sqrt([self.machine.reading((self, part, k)) for k in range(len(self.anchor))])

    def movement(self) -> float:
        return math.hypot(*self._norms("moved")[self._primal])

    def adapt(self, reach: float) -> bool:
        state = self.state
        noise = _ROUNDINGS * self._rounding * self._norms("size")
        shifts = self._shifted(np.maximum(self._norms("moved"), noise), reach)
        state["since"] = state["steps"]
        return self._take(shifts)

    def _take(self, shifts: list[float]) -> bool:
        state = self.state
        # Without a forward part every scaling has the same averagedness, by construction.
        is_allowed = not any(self.family.forward) or self.allows(self._inclusion(shifts))
        if shifts == state["shifts"] or not is_allowed:
            return False
        state.update(earlier=state["shifts"], shifts=shifts)
        return True

    def revert(self) -> None:
        self.state.update(shifts=self.state["earlier"], since=self.state["steps"])

    def learned(self) -> Learned:
        """Return the logarithm of each size in the plain norm, which no first guess enters."""
        sizes = np.array(self.family.implied_sizes) / np.sqrt(self.family.split.lowest)
        return dict(enumerate(np.log(sizes) + self.state["shifts"]))

    def resume(self, learned: Learned) -> None:
        shifts = np.array([learned[k] - size for k, size in self.learned().items()])
        limit = math.log(FARTHEST)
        shifts = np.clip(shifts - shifts[self._primal].mean(), -limit, limit)
        self._take((shifts - shifts.max()).tolist())

    def _shifted(self, moved: np.ndarray, reach: float) -> list[float]:
        shifts, now, since = (self.state[name] for name in ("shifts", "steps", "since"))
        if not np.all(np.isfinite(moved)) or not np.any(moved):
            return shifts
        first = np.array(self.family.implied_sizes)
        with np.errstate(divide="ignore"):
            wanted = np.log(moved / first) - shifts
        moves = np.maximum((wanted - wanted.max()) / 2, -_LARGEST_MOVE)
        # Multipliers that have all but stopped are in no oscillation.
        if self._dual and wanted[self._dual].max() > wanted[self._primal].min() - _AT_REST:
            limit = math.log(now / max(since, 0.5)) + _FREE_STEPS / now
            moves[self._primal] = np.minimum(moves[self._primal], moves[self._dual].max() + limit)
        new = shifts + reach * moves
        with np.errstate(divide="ignore"):
            new = np.maximum(
                new, np.log(self.family.least_sizes(list(first * np.exp(new))) / first)
            )
        # Even a first guess that came from rounding noise must be within reach.
        return np.maximum(new - new.max(), 1.2 * math.log(self._rounding)).tolist()
