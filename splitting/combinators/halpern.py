"""Halpern's iteration: each step is pulled back towards the start, less and less."""

import attrs

from spaces.arrays.backend import Array
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition
from splitting.certificates.claims import Claim
from splitting.combinators.advice import not_averaged
from splitting.combinators.relaxation import Relaxed
from splitting.combinators.wrapper import SimpleWrapper
from splitting.iteration.base import anchoring
from splitting.iteration.interface import Signature
from splitting.iteration.own.memory import Memory


@built_in
@attrs.frozen(eq=False, repr=False)
class Halpern(SimpleWrapper):
    """z⁺ = ((k + 1)·Tz + z₀)/(k + 2), for a nonexpansive T."""

    def remember(self, z: Array) -> Memory:
        return {"anchor": z, "k": 0}

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        new, anchor, k = self.inner(z), memory["anchor"], memory["k"]
        return new + 1 / (k + 2) * (anchor - new), {"anchor": anchor, "k": k + 1}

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
