"""One run: when to check, and when to stop."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, cast

import attrs

from spaces.arrays.backend import copy
from spaces.caching import cached_property
from spaces.distributed.team import ALONE
from splitting.combinators.nonlinear.adaptive import Adaptive
from splitting.combinators.wrapper import layers
from splitting.engines.machine import Record
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.state import State
from splitting.solving import advice
from splitting.solving.farkas import verdict
from splitting.solving.gap.bound import Bracket, Gap, duality_gap
from splitting.solving.gap.saddle import saddle_gap
from splitting.solving.growth import Growth
from splitting.solving.records import Recorder
from splitting.solving.result import Check, Result
from splitting.stopping.audit import Findings

# A check costs up to three fused iterations, so checks this far apart add under 10%.
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 50, 100
_LONGEST_HISTORY = 2000
# The size of the iterate at these steps is what the first check compares with.
_EARLY_LOOKS = (1, 32)
_EARLY_CHECKS = (1, 4)
# A run that drifts is examined for a proof that there is no solution after this many steps, and
# again whenever their number has doubled.
_FIRST_TRIAL = 400
# An output that misses a row must pass two checks running, or one by this factor.
_CLEAR = 100
# A value too small to be judged needs a residual this small, or one that has not halved since
# this share of the steps.
_AT_REST, _EARLIER = 1e-13, 0.8
# Native code comes back after about this many seconds, for the keyboard and the clock.
_MOMENT = 0.02


@attrs.frozen
class Limits:
    """When a run ends. None of these steers the iterates.

    `stride` is the number of steps that together cost one full sweep. Either of `tol` and
    `gap_tol` can end the run; a `tol` of zero never does.
    """

    tol: float
    max_iter: int
    time_limit: float = math.inf
    check_every: int | None = None
    stride: int = 1
    gap_tol: float | None = None

    @property
    def can_converge(self) -> bool:
        """Whether a check can end the run."""
        return self.tol > 0 or self.gap_tol is not None

    def with_checks(self) -> "Limits":
        """Return the limits with regular checks, which a run with tol=0 leaves out."""
        return attrs.evolve(self, check_every=_SHORTEST_INTERVAL * self.stride)

    def is_check(self, iteration: int) -> bool:
        if self.check_every is not None:
            return iteration % self.check_every == 0
        sweeps = iteration / self.stride
        return sweeps % (_SHORTEST_INTERVAL if sweeps < 1000 else _LONGEST_INTERVAL) == 0

    def next_check(self, iteration: int) -> int:
        """Return a later step before which no check is due."""
        if self.check_every is not None:
            return _next_multiple(iteration, self.check_every)
        if not self.can_converge:
            return self.max_iter
        is_early = iteration < 1000 * self.stride
        return _next_multiple(
            iteration, self.stride * (_SHORTEST_INTERVAL if is_early else _LONGEST_INTERVAL)
        )


def _next_multiple(iteration: int, interval: int) -> int:
    return iteration - iteration % interval + interval


class Run:
    """Advances a state until a status is reached.

    What is measured only because the run ends leaves no trace in what later checks see, so a
    continued run stops where an uninterrupted one does.
    """

    def __init__(self, state: State, limits: Limits) -> None:
        self.T, self.state, self.limits = cast(FixedPointOperator, state.operator), state, limits
        self.team = state.machine.team
        self.status = "running" if state.iterations < limits.max_iter else "max_iter"
        self.history: tuple[Check, ...] = ()
        self.recorder = Recorder()
        self._growth = self._seen = Growth()
        self._findings: Findings | None = None
        self._gap = Gap(self.T, state.machine.spaces)
        self._bracket: Bracket | None = None  # That of the latest check, with a `gap_tol`.
        self._bracket_step: int | None = None
        self._pace = 0.0  # Steps per second.
        self._began, self._earlier = time.perf_counter(), 0.0
        if limits.gap_tol is not None and (why := self._gap.obstacle(*self._output)):
            raise ValueError(
                f"`gap_tol` needs a duality gap, but {why}. Or drop `gap_tol`, and stop by `tol`."
            )

    @property
    def seconds(self) -> float:
        """The time since this call began."""
        return time.perf_counter() - self._began

    @property
    def _output(self) -> tuple[Any, Any]:
        return self.state.roles.pack(self.state.blocks())

    def advance(self, *, report: bool, stop: bool = False) -> None:
        """Take a step; with `stop` it is the last. `report` keeps `x` and `y` current.

        Without either, native code may take all the steps before the next that is looked at.
        """
        state, limits = self.state, self.limits
        iteration = state.iterations + 1
        late = limits.time_limit < math.inf and self.team.any(self.seconds >= limits.time_limit)[0]
        ending = "time_limit" if late else None
        ending = "stopped" if stop else "max_iter" if iteration >= limits.max_iter else ending
        # With tol=0 a residual can end nothing, so it is measured only on request.
        due = limits.is_check(iteration) and (limits.can_converge or limits.check_every is not None)
        early = iteration in _EARLY_CHECKS and limits.can_converge
        due = due or (early and any(lacks() for lacks in state.machine.lacks_scale))
        measure = due or ending is not None
        reads_output = bool(self.recorder.functions) or limits.gap_tol is not None
        report = report or (measure and reads_output)
        is_quiet = state.machine.engine.fuses and not (measure or report)
        if not (
            self._glide()
            if is_quiet
            else state.advance(measure=measure, report=report, aside=not due)
        ):
            self.status = "diverged"
            return
        iteration = state.iterations
        if measure:
            self._record(Check(iteration, state.residual, self.total_seconds))
        sweeps = iteration / limits.stride
        regular = sweeps % self._look_interval == 0
        if regular or sweeps in _EARLY_LOOKS or (due and state.residual <= limits.tol):
            self._growth = self._seen = self._growth.looked_at(state)
        elif ending:
            self._seen = self._growth.looked_at(state)
        elif not measure:
            return
        self.status = self._outcome(measure) or ending or "running"
        if measure and self.recorder.functions and self.status != "diverged":
            self.recorder.note([check.iteration for check in self.history], lambda: state.x)

    def _glide(self) -> bool:
        """Take plain steps up to the next look or check, but only for a moment."""
        state, limits, began = self.state, self.limits, time.perf_counter()
        now, stride = state.iterations, limits.stride
        looks = (stride * sweeps for sweeps in _EARLY_LOOKS)
        checks = (*_EARLY_CHECKS, limits.max_iter, limits.next_check(now))
        ends = [_next_multiple(now, stride * self._look_interval), *looks, *(k - 1 for k in checks)]
        seconds = min(_MOMENT, limits.time_limit - self.seconds)
        most = min(min(k for k in ends if k > now) - now, max(int(seconds * self._pace), 1))
        is_finite = state.advance(report=False, most=most)
        self._pace = (state.iterations - now) / max(time.perf_counter() - began, 1e-6)
        return is_finite

    @cached_property
    def _look_interval(self) -> int:
        """A covered run rarely needs a look at the size of its iterate."""
        return _LONGEST_INTERVAL if self.T.covered else _SHORTEST_INTERVAL

    def _outcome(self, measured: bool) -> str | None:
        """Return the status that the latest step has earned, whatever the limits on work."""
        state, limits, seen = self.state, self.limits, self._seen
        if not seen.finite or math.isnan(state.residual):
            return "diverged"
        # The clock and the keyboard differ from run to run, so they cannot bring a check forward.
        counts = limits.is_check(state.iterations) or state.iterations >= limits.max_iter
        judged = measured and counts and limits.can_converge
        if judged:
            self._findings = None
        met = judged and (self._meets_gap_tol() or self._meets_tol())
        if judged and any(seen.drifting) and (met or self._is_trial_due()):
            steps = max(state.iterations // limits.stride, _FIRST_TRIAL) // 2
            if (proved := verdict(state, seen, steps)) is not None:
                return proved
        if met:
            return "converged"
        return "diverged" if seen.exploded and self._can_blow_up else None

    @property
    def _can_blow_up(self) -> bool:
        # Measured steps may begin minute, so that their growth says nothing. They have a safeguard.
        is_guarded = any(isinstance(T, Adaptive) and T.has_value for T in layers(self.T))
        return not (is_guarded or self.T.covered)

    def _meets_tol(self) -> bool:
        residual, tol = self.state.residual * self._seen.inflation, self.limits.tol
        return tol > 0 and residual <= tol and self._passes_audit()

    def _meets_gap_tol(self) -> bool:
        if self.limits.gap_tol is None:
            return False
        self._bracket = self._gap.bracket(*self._output)
        self._bracket_step = self.state.iterations
        return self._bracket.share <= self.limits.gap_tol

    def _passes_audit(self) -> bool:
        """Audit an output whose norms are small. What it finds counts in the residual."""
        state, tol = self.state, self.limits.tol
        self._findings = findings = state.audit()
        if findings is not None and findings.residual > state.residual:
            state.residual = findings.residual
            self.history = (*self.history[:-1], self.history[-1]._replace(residual=state.residual))
        if findings is not None and findings.is_excused and not self._is_at_rest():
            return False
        if findings is None or not findings.is_outside or state.residual * _CLEAR <= tol:
            return state.residual <= tol
        # Multipliers that are only beginning to grow make a missed row look cheap.
        before = self.history[-2].residual if len(self.history) > 1 else math.inf
        return max(before, state.residual) <= tol

    def _is_at_rest(self) -> bool:
        """Say whether the residual is down to rounding, or has stopped falling."""
        eps = self.state.machine.graph.rounding
        if self.state.residual <= max(_AT_REST, eps):
            return True
        recently = _EARLIER * self.state.iterations
        earlier = [check.residual for check in self.history if check.iteration <= recently]
        best = min(check.residual for check in self.history)
        return best >= min(earlier, default=math.inf) / 2

    def _is_trial_due(self) -> bool:
        now, first = self.state.iterations, _FIRST_TRIAL * self.limits.stride
        previous = self.history[-2].iteration if len(self.history) > 1 else 0
        doubled = (now // first).bit_length() > (previous // first).bit_length()
        return doubled or now >= max(self.limits.max_iter, first // 4)

    def _record(self, check: Check) -> None:
        kept = self.history
        if len(kept) >= _LONGEST_HISTORY:  # Halve the older half, so that the start stays visible.
            kept = kept[: len(kept) // 2 : 2] + kept[len(kept) // 2 :]
        self.history = (*kept, check)

    @property
    def _is_measured(self) -> bool:
        return bool(self.history) and self.history[-1].iteration == self.state.iterations

    def measure_last(self) -> None:
        """Give a run that was stopped between checks the residual of the step that was next."""
        if not self._is_measured:
            self.state.residual = self.state.next_residual()

    def memory(self) -> Record:
        """Return what the stopping rules remember, as plain data."""
        return {"growth": attrs.asdict(self._growth), "seen": attrs.asdict(self._seen)}

    def resume(self, history: list[list[Any]], seconds: float, memory: Any) -> None:
        """Go on from a saved run, whose state is loaded. `memory` is None if it was lost."""
        state, limits = self.state, self.limits
        self.history, self._earlier = tuple(Check(*check) for check in history), seconds
        state.residual = self.history[-1].residual if self.history else math.inf
        if memory is not None:
            self._growth, self._seen = Growth(**memory["growth"]), Growth(**memory["seen"])
        if self._is_measured and self._seen.iteration != state.iterations and memory is not None:
            self._seen = self._growth.looked_at(state)  # The new `tol` may be met already.
        at_limit = "max_iter" if state.iterations >= limits.max_iter else "running"
        # A residual that another method measured is not taken on trust.
        self.status = self._outcome(self._is_measured and memory is not None) or at_limit
        if self.status == "running" and self._is_measured and not limits.is_check(state.iterations):
            self.history = self.history[:-1]

    @property
    def total_seconds(self) -> float:
        """The time of this call and of those that it continues."""
        return self._earlier + self.seconds

    def result(self, *, take: bool) -> Result:
        """Return the current output. With `take` it gets the run's own buffers."""
        if take:
            self.state.finish()
        state, blocks = self.state, self.state.blocks()
        shown = [state.machine.shown(b if take else copy(b)) for b in blocks]
        x, y = state.roles.pack(shown)
        data = state.data.with_attributes(self.T) if take else state.data
        gap = self._gap_of_result(take)
        steps = [check.iteration for check in self.history] if self.recorder.functions else []
        records = self.recorder.at(steps)
        return Result(
            x, y, self.status, state.iterations, state.residual, self.history, self.T,
            state.machine.engine.name, self.total_seconds, self._advice(), gap,
            data if callable(gap) else None, shown, state.roles, records,
        )  # fmt: skip

    def _gap_of_result(self, is_final: bool) -> Callable[[Any, Any], float | None] | float | None:
        """Return the gap if it is known, and else how to find it when it is asked for."""
        if self._bracket is not None and self._bracket_step == self.state.iterations:
            return self._bracket.gap
        if self.team is ALONE:
            spaces = self.state.machine.spaces
            return functools.partial(duality_gap, self.T, spaces) if is_final else self._gap
        # It takes all ranks, and later only one may ask. So it is found now, in its cheap form.
        return saddle_gap(self.T, *self._output) if is_final else None

    def _advice(self) -> str:
        state, limits = self.state, self.limits
        if self.status == "diverged":
            return advice.after_divergence(state)
        if self.status not in ("max_iter", "time_limit") or not limits.can_converge:
            return advice.NO_SOLUTION.get(self.status, "")
        if limits.gap_tol is not None:
            return advice.short_of_gap(self.status, self._bracket, limits.gap_tol)
        drifts = any(self._seen.drifting) and state.iterations > _LONGEST_INTERVAL * limits.stride
        doubt = self._findings and self._findings.doubt
        return advice.at_limit(state, self.status, limits.tol, doubt, drifts=drifts)
