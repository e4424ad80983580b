"""Restarts at which the metric adapts, under one safeguard for every rule of adaptation."""

import math
from collections.abc import Callable
from typing import Protocol

import attrs

from operators.inclusion.table import Inclusion
from operators.inclusion.updates import LinearUpdate
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition
from splitting.combinators.penalties import Penalties
from splitting.combinators.relay import CAUTION, Learned, Relay
from splitting.combinators.restart import Restarted
from splitting.combinators.scaling import Scaling
from splitting.combinators.varying import ChangesMetric, from_last_change
from splitting.combinators.wrapper import Wrapper, layers
from splitting.engines.machine import Machine, Point, Record
from splitting.iteration.base import FixedPointOperator, balancing
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Start
from splitting.iteration.sweep import Sweep, sweep_of
from splitting.stopping.audit import Standing

# An epoch is examined if it moves x this many times as far as any that was found harmless.
_SUSPICIOUS = 2.0
# It is taken back if the value has risen by the first multiple of its size, and any violation of
# the constraints has grown by the second factor.
_DEARER, _FURTHER_OUT = 2.0, 10.0
# Later changes of the metric then go this share of their way, until good epochs restore them.
_SETBACK, _RECOVERY = 0.25, 1.25


class Steering(Protocol):
    """A rule that changes the metric of one run."""

    def observe(self, z: Point) -> None:
        """Trace what the rule reads at the end `z` of an epoch."""

    def movement(self) -> float:
        """Return how far the epoch has moved x, in a norm that stays the same."""

    def adapt(self, reach: float) -> bool:
        """Go the share `reach` of the way to the metric that suits the epoch; say if it changed."""

    def revert(self) -> None:
        """Undo the latest change."""

    def learned(self) -> Learned:
        """Return what the run of a like problem needs to begin with this metric."""

    def resume(self, learned: Learned) -> None:
        """Begin with what another run has `learned`, whose blocks had the same shapes."""


@balancing.define
def balance(T: FixedPointOperator) -> FixedPointOperator:
    """Return `T` with restarts that rebalance its steps."""
    if (sweep := sweep_of(T)) is None:
        raise TypeError(
            "Balancing needs an operator made from one `proximal_point`, whose steps update all "
            "blocks: not a sampled or composed one, nor an iteration of your own. Choose its steps "
            "yourself, or balance the plain sweep."
        )
    if any(isinstance(layer, Restarted) for layer in layers(T)):
        raise TypeError("Balancing adds its own restarts, so leave out `.restarted()`.")
    return Restarted(Balanced(T, _penalties(sweep) or Scaling.of(sweep.inclusion)), None)


def with_relay(T: FixedPointOperator, relay: Relay) -> FixedPointOperator:
    """Return `T` such that, if it balances its steps, a run takes them from `relay`."""
    if isinstance(T, Balanced):
        return attrs.evolve(T, relay=relay)
    if isinstance(T, Wrapper) and (inner := with_relay(T.inner, relay)) is not T.inner:
        return attrs.evolve(T, inner=inner)
    return T


def _penalties(sweep: Sweep) -> Penalties | None:
    """Return the family of ADMM's metrics, if the sweep has one of them."""
    for update in sweep.plan.updates:
        family = isinstance(update, LinearUpdate) and Penalties.of(sweep.inclusion, update.block)
        if family and family.can_factorise(sweep.spaces([None] * sweep.roles.count)[family.hub]):
            return family
    return None


@built_in
@attrs.frozen(eq=False, repr=False)
class Balanced(ChangesMetric):
    """Moves through a `family` of metrics at each restart. It belongs inside `Restarted`.

    With a `relay`, a run begins with the metric that the run before it ended with.
    """

    family: Scaling | Penalties
    relay: Relay | None = None

    def build(self, machine: Machine, start: Start) -> Step:
        inner = self.inner.build(machine, start)
        assert inner.run is not None
        anchor = inner.anchor or [machine.cell(cell, cell) for cell in start.point]
        state = machine.record()
        steering = self.family.steering(inner.run, start.point, anchor, state, self._allows)
        caution = 1.0
        if self.relay is not None and self.relay.fits(steering.learned()):
            steering.resume(self.relay.learned)
            caution = CAUTION
        guard = _Safeguard(machine, state, steering, inner.run.optimality.standing, caution)

        def begin_at(z: Point) -> None:
            for forget in inner.forget:
                forget(z)
            machine.assign([*start.point, *anchor], [*z, *z])

        def restart() -> None:
            z = start.point if guard.keeps(start.point, anchor) else anchor
            machine.apply((guard, z is anchor), lambda: begin_at(z))
            if self.relay is not None:
                self.relay.learned = steering.learned()

        return attrs.evolve(inner, forget=(steering.observe,), reset=(restart, *inner.reset))

    def _allows(self, inclusion: Inclusion) -> bool:
        """Say whether a metric keeps the certificate."""
        return not self.covered or self.settled(inclusion).covered

    def certify(self) -> Certificate:
        fact = "P is rescaled only at restarts, and only to metrics that pass the same test"
        return from_last_change(self.settled(self.family.first).certificate, Condition(fact, True))

    def signature(self) -> Signature:
        return Signature("penalties" if isinstance(self.family, Penalties) else "balanced")

    def rule(self) -> str:
        return self.family.text


class _Safeguard:
    """Lets the metric adapt after each epoch, unless the last change made things much worse."""

    def __init__(
        self,
        machine: Machine,
        state: Record,
        steering: Steering,
        standing: Callable[[Point], Standing],
        caution: float,
    ) -> None:
        self.machine, self.state, self.steering, self.standing = machine, state, steering, standing
        self.caution = caution
        state.update(changed=False, reach=1.0, harmless=0.0, best=[math.inf, 0.0, 0.0])

    def keeps(self, end: Point, beginning: Point) -> bool:
        """Choose the next metric, and say whether to go on from the epoch's `end`."""
        state, moved = self.state, self.steering.movement()
        if not state["changed"]:  # The theorem for a fixed metric has bounded this epoch.
            state["harmless"] = max(state["harmless"], moved)
        elif not moved <= _SUSPICIOUS * state["harmless"]:
            if not math.isfinite(moved) or self._is_much_worse(end, beginning):
                self.steering.revert()
                state.update(changed=False, reach=_SETBACK * state["reach"])
                return False
            state["harmless"] = moved
        changed = self.steering.adapt(self.caution * state["reach"])
        state.update(changed=changed, reach=min(_RECOVERY * state["reach"], 1.0))
        return True

    def _is_much_worse(self, end: Point, beginning: Point) -> bool:
        now, before = self.standing(end), self.standing(beginning)
        best = Standing(*self.state["best"])
        if before.value < best.value or before.violation < best.violation:
            best, self.state["best"] = before, list(before)
        is_dearer = now.value - best.value > _DEARER * best.size
        return is_dearer and now.violation >= _FURTHER_OUT * best.violation
