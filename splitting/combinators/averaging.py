"""Ergodic averages: report the mean of the outputs so far."""

from collections.abc import Callable

import attrs

from spaces.trust import built_in
from splitting.certificates.certificate import Certificate
from splitting.certificates.claims import About
from splitting.combinators.wrapper import Wrapper, layers
from splitting.engines.machine import Machine, Point
from splitting.iteration.base import averaging
from splitting.iteration.interface import Recall, Signature, Step
from splitting.iteration.outcome import Outcome, Start
from splitting.stopping.displacement import Displacement
from splitting.stopping.optimality import worst


@built_in
@attrs.frozen(eq=False, repr=False)
class Ergodic(Wrapper):
    """The iteration is unchanged. A run converges once the mean, too, has reached the limit."""

    @property
    def recall(self) -> Recall:
        return Recall.UNTIL_RESTART

    def build(self, machine: Machine, start: Start) -> Step:
        inner, share = self.inner.build(machine, start), machine.parameter()
        means = [machine.cell(cell) for cell in start.point]
        count, distance = machine.record(k=0), Displacement(machine, of_steps=False)
        machine.before_step.append(lambda: machine.set([share], [1 / (count["k"] + 1)]))
        machine.after_step.append(lambda: count.update(k=count["k"] + 1))

        def trace(z: Point) -> Outcome:
            outcome = inner.trace(z)
            pairs = zip(means, outcome.output, strict=True)
            updated = [mean + share * (new - mean) for mean, new in pairs]
            machine.assign(means, updated)

            def measure() -> Callable[[], float]:
                gauges = outcome.measure(), distance.measure(updated, outcome.output)
                return lambda: worst(gauge() for gauge in gauges)

            return Outcome(updated, outcome.following, measure)

        return attrs.evolve(inner, trace=trace, reset=(*inner.reset, lambda: count.update(k=0)))

    def certify(self) -> Certificate:
        inner = self.inner.certificate
        # The rates of the iterates are not those of their mean, nor is a mean of means a mean.
        twice = any(isinstance(layer, Ergodic) for layer in layers(self.inner))
        kept = [About.CONVERGENCE] if twice else [About.CONVERGENCE, About.MEAN]
        return attrs.evolve(inner, claims=inner.claims_about(*kept), contraction=None)

    def signature(self) -> Signature:
        return Signature("averaged")

    def rule(self) -> str:
        return "averaged: report the mean of all z⁺"


averaging.define(Ergodic)
