"""Halpern's iteration: each step is pulled back towards the start, less and less."""

import attrs

from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition
from splitting.certificates.claims import Claim
from splitting.combinators.advice import not_averaged
from splitting.combinators.relaxation import Relaxed
from splitting.combinators.wrapper import Wrapper
from splitting.engines.machine import Machine, Point
from splitting.iteration.base import anchoring
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Outcome, Start


@built_in
@attrs.frozen(eq=False, repr=False)
class Halpern(Wrapper):
    """z⁺ = ((k + 1)·Tz + z₀)/(k + 2), for a nonexpansive T."""

    def build(self, machine: Machine, start: Start) -> Step:
        inner, pull = self.inner.build(machine, start), machine.parameter()
        anchor = [machine.cell(cell, cell) for cell in start.point]
        count = machine.record(k=0)
        machine.before_step.append(lambda: machine.set([pull], [1 / (count["k"] + 2)]))
        machine.after_step.append(lambda: count.update(k=count["k"] + 1))

        def trace(z: Point) -> Outcome:
            outcome = inner.trace(z)
            pairs = zip(outcome.following, anchor, strict=True)
            return outcome._replace(following=[new + pull * (first - new) for new, first in pairs])

        forget = (*inner.forget, lambda z: machine.assign(anchor, z))
        reset = (*inner.reset, lambda: count.update(k=0))
        return attrs.evolve(inner, trace=trace, forget=forget, reset=reset, anchor=anchor)

    def certify(self) -> Certificate:
        inner, theorem = self.inner.certificate, "Halpern's theorem"
        if inner.averaged is None:
            return not_averaged(self, theorem)
        claims = [inner.averaged.convergence]
        if inner.averaged.from_start:
            claims.append(Claim("‖z − Tz‖ ≤ 2‖z₀ − ẑ‖/(k + 1) in the operator's metric"))
        relaxed = (
            f"relaxed by ρ = {self.inner.rho:.6g}, " if isinstance(self.inner, Relaxed) else ""
        )
        nonexpansive = Condition(f"{relaxed}the operator is nonexpansive in its metric", True)
        return self.extend(theorem, [nonexpansive], claims)

    def signature(self) -> Signature:
        return Signature("halpern")

    def rule(self) -> str:
        return "Halpern: go on from ((k + 1)·z⁺ + z₀)/(k + 2)"


anchoring.define(Halpern)
