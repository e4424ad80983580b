"""Steps for a saddle problem that follow its data, its derivative and the run.

Each block has a natural size, from the data and the derivative, and a factor that follows how far
it moves. The steps are the longest that suit these sizes and the curvature of K.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from operators import Function, MonotoneOperator
from operators.foundation.data import Sizes
from spaces.arrays.backend import Array
from spaces.caching import cached_property
from spaces.graph.primitives import inner
from spaces.trust import built_in
from splitting.certificates.certificate import SAFETY, Certificate, Condition
from splitting.certificates.claims import About
from splitting.certificates.ellipticity import Ellipticity
from splitting.combinators.nonlinear.curvature import ROUNDINGS, Curvature, length
from splitting.combinators.nonlinear.ratios import Ratios
from splitting.combinators.nonlinear.safeguard import Safeguard, Standing
from splitting.combinators.nonlinear.scales import natural_sizes, own_sizes, steps_for
from splitting.combinators.nonlinear.trial import LARGEST_LOAD, Trials, with_steps_times
from splitting.combinators.nonlinear.value import objective_terms
from splitting.combinators.varying import ChangesMetric, from_last_change
from splitting.engines.machine import Machine, Point, Watch
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Outcome, Start
from splitting.iteration.sweep import Sweep

# An epoch takes this share of all steps so far.
_EPOCH = 0.2
# The common factor grows back by this much after every few steps that are kept.
_GROWTH, _GROWTH_INTERVAL = 1.25, 4
# Once it has fallen this far in one epoch, the curvature is out of date.
_STALE = 0.25
# The safeguard looks after this share of all steps so far, but no more rarely than this.
_LOOK_SHARE, _LONGEST_LOOK = 1 / 16, 20
# With declared constants, the theorem applies as it stands after the last change.
_MOST_CHANGES = 100


@built_in
@attrs.frozen(eq=False, repr=False)
class Adaptive(ChangesMetric):
    """Chooses the steps of a Euclidean saddle sweep that is written with all steps 1.

    `h` is the smooth term of the objective, whose value the safeguard needs.
    """

    inner: Sweep
    h: Function | MonotoneOperator | None

    @cached_property
    def declared(self) -> np.ndarray | None:
        """Bounds on the curvature of K between the blocks, if all its constants are known."""
        found = Ellipticity.find(self.inner.inclusion, self.inner.plan)
        return None if found is None or found.missing else found.curvature

    @property
    def has_value(self) -> bool:
        """Whether a smooth term with a value keeps the safeguard from accepting a blow-up."""
        return isinstance(self.h, Function)

    def build(self, machine: Machine, start: Start) -> Step:
        run = _AdaptiveRun(self, machine, start)
        machine.watches.append(Watch(run.prepare, lambda _: run.review()))
        return attrs.evolve(run.step, trace=run.trace)

    def certify(self) -> Certificate:
        if self.declared is None:
            return Certificate(
                False,
                "backtracking on the ellipticity inequality (local)",
                [Condition("the curvature is bounded everywhere, not only along each step", False)],
                advice=f"For a theorem, declare {self._lacking}.",
            )
        steps = steps_for(self.declared, [Sizes(1.0)] * self.roles.count, SAFETY)
        fixed = self.settled(with_steps_times(self.inclusion, steps)).certificate
        fact = f"the steps change at most {_MOST_CHANGES} times, to others that pass the same test"
        # How averaged the sweep is may differ from one metric to the next.
        certificate = attrs.evolve(from_last_change(fixed, Condition(fact, True)), averaged=None)
        # What is claimed of cluster points does not depend on the first steps; a rate does.
        local = fixed.claims_about(About.CLUSTER_POINTS)
        return attrs.evolve(certificate, claims=local) if local else certificate

    @property
    def _lacking(self) -> str:
        is_rough = isinstance(self.h, Function) and self.h.smoothness_bound is None
        return f"the `smoothness` of {self.h!r}" if is_rough else "the constants of K"

    def signature(self) -> Signature:
        return Signature("adaptive", [self.declared is None])

    def rule(self) -> str:
        source = "as measured, with backtracking" if self.declared is None else "as declared"
        return f"adaptive steps: each block's follows how far it moves, and the curvature of K {source}"


class _AdaptiveRun:
    """The rule on a machine. All that it remembers is in cells and records."""

    def __init__(self, T: Adaptive, machine: Machine, start: Start) -> None:
        self.T, self.machine, self.point = T, machine, start.point
        self.dual = [k in T.roles.dual.values() for k in range(T.roles.count)]
        self.rounding = ROUNDINGS * machine.graph.rounding
        earlier = len(machine.cells)
        self.step = T.inner.build(machine, start)
        cells = [*start.point, *machine.cells[earlier:]]
        self.trials = Trials(machine, self.step, start.point, cells) if T.declared is None else None
        self.guard = Safeguard(machine, cells, self.rounding)
        self.ratios = Ratios(machine, start.point, self.dual, self.rounding)
        self.sizes = machine.record(own=None, natural=None, scale=0.0)
        self.epoch = machine.record(steps=None, changes=0, began=0, factor=1.0, span=0.0)
        self.count = machine.record(kept=0, looked=0)
        self._applied: list[float] | None = None

    def trace(self, z: Point) -> Outcome:
        outcome = (self.trials or self.step).trace(z)
        for k, (new, old) in enumerate(zip(outcome.output, z, strict=True)):
            self.machine.read((self, k), inner(new - old, new - old))

        def measure() -> Callable[[], float]:
            gauge = outcome.measure()
            return lambda: self._unless_worse(gauge())

        return outcome._replace(measure=measure)

    def prepare(self) -> None:
        """Before a step, put its metric in place."""
        if self.epoch["steps"] is None:
            with np.errstate(all="ignore"):
                self._begin_epoch()
                self.guard.accept(self._standing([0.0] * len(self.point)))
        steps = self.epoch["steps"]
        if self.trials is not None:
            self.trials.use(steps)
        elif steps != self._applied:
            assert self.step.run is not None
            self.step.run.change(with_steps_times(self.T.inclusion, steps))
            self._applied = steps

    def review(self) -> None:
        """After a step, decide how to go on."""
        if not self._may_change:
            return
        with np.errstate(all="ignore"):
            if self.trials is not None:
                self.trials.judge()
            if self.trials is None or self.trials.state["kept"]:
                self._after_kept_step()
            elif self._factor < _STALE * self.epoch["factor"] and self.epoch["span"]:
                self._begin_epoch()

    def _after_kept_step(self) -> None:
        self.count["kept"] = kept = self.count["kept"] + 1
        self.epoch["span"] += self._factor
        moves, ends = self._moves(), kept - self.epoch["began"] >= _EPOCH * kept
        self.ratios.add(moves)
        if ends or kept - self.count["looked"] >= min(_LOOK_SHARE * kept, _LONGEST_LOOK):
            self.count["looked"], now = kept, self._standing(moves)
            if self.guard.objects_to(now):
                self.guard.go_back(now)
                self.ratios.take_back()
                self._begin_epoch()
                return
            self.guard.accept(now)
        if self.trials is not None and ends:
            self.trials.relax(self._factor**-0.5)  # Half way, since the curvature is renewed.
        elif self.trials is not None and kept % _GROWTH_INTERVAL == 0:
            self.trials.relax(_GROWTH)
        if ends:
            spans = [self.epoch["span"] * step for step in self.epoch["steps"]]
            self.ratios.end(self.sizes["natural"], spans, kept)
            self._begin_epoch()

    def _begin_epoch(self) -> None:
        """Choose the steps for the current point."""
        norms, natural = self._survey()
        share = SAFETY if self.trials is None else SAFETY * LARGEST_LOAD
        pairs = zip(natural, self.ratios.factors, strict=True)
        steps = steps_for(norms, [Sizes(m * factor, r * factor) for (m, r), factor in pairs], share)
        if not all(0 < step < math.inf for step in steps):  # Sizes that overflow say nothing.
            natural = [Sizes(1.0)] * len(steps)
            steps = steps_for(norms, natural, share)
        scale = max(block * row for block, row in natural)
        self.sizes.update(natural=[size.argument for size in natural], scale=scale)
        self.epoch.update(steps=steps, began=self.count["kept"], factor=self._factor, span=0.0)
        self.epoch["changes"] += 1
        self.ratios.begin()

    def _survey(self) -> tuple[np.ndarray, list[Sizes]]:
        """Return the curvature between the blocks, and their natural sizes."""
        z = self._blocks()
        own, noise = self._own_sizes(z), [self.rounding * length(block) for block in z]
        if self.T.declared is not None:
            return self.T.declared, natural_sizes(own, self.T.declared, self.dual, noise)
        curvature = Curvature(self.T.inclusion, self.machine.spaces, self.dual, z)
        mixed = curvature.mixed([size.argument for size in own])
        natural = natural_sizes(own, mixed, self.dual, noise)
        return mixed + np.diag(curvature.own([size.argument for size in natural])), natural

    def _own_sizes(self, z: Sequence[Array]) -> list[Sizes]:
        """Return those of the start. A constraint has not started until its dual has moved."""
        known = self.sizes["own"]
        idle = [k for k, block in enumerate(z) if self.dual[k] and not length(block)]
        if known is None or idle:
            found = own_sizes(self.T.inclusion, self.machine.spaces, self.dual, z)
            self.sizes["own"] = known = known or [list(size) for size in found]
            for k in idle:
                known[k] = [max(pair) for pair in zip(known[k], found[k], strict=True)]
        return [Sizes(*size) for size in known]

    def _standing(self, moves: Sequence[float]) -> Standing:
        """Judge the current point, by its value and by the step that led to it."""
        parts = zip(self.sizes["natural"], moves, self.epoch["steps"], strict=True)
        residual = sum(size * move / step for size, move, step in parts) / self._factor
        terms = objective_terms(self.T.inner, self.T.h, self._blocks())
        return Standing(terms, residual, self.sizes["scale"])

    def _unless_worse(self, residual: float) -> float:
        """Keep a point that the run is about to leave from being reported as converged."""
        if not math.isfinite(residual) or not self._may_change:
            return residual
        with np.errstate(all="ignore"):
            return math.inf if self.guard.objects_to(self._standing(self._moves())) else residual

    @property
    def _factor(self) -> float:
        return 1.0 if self.trials is None else self.trials.state["factor"]

    @property
    def _may_change(self) -> bool:
        return self.trials is not None or self.epoch["changes"] < _MOST_CHANGES

    def _moves(self) -> list[float]:
        return [math.sqrt(self.machine.reading((self, k))) for k in range(len(self.point))]

    def _blocks(self) -> list[Array]:
        return [self.machine.buffer(cell) for cell in self.point]
