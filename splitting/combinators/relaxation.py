"""Relaxation: z + ρ(Tz − z)."""

import attrs

from operators.foundation.nesting import is_deep
from spaces.arrays.backend import Array
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, compare
from splitting.combinators.advice import not_averaged
from splitting.combinators.wrapper import SimpleWrapper, is_averaged
from splitting.iteration.base import FixedPointOperator, relaxation
from splitting.iteration.interface import Signature
from splitting.iteration.own.memory import Memory


@relaxation.define
def relax(T: FixedPointOperator, rho: float) -> FixedPointOperator:
    """Return `T` relaxed by ρ."""
    if is_deep(T):
        while isinstance(T, Relaxed):
            rho, T = rho * T.rho, T.inner
    return Relaxed(T, rho)


@built_in
@attrs.frozen(eq=False, repr=False)
class Relaxed(SimpleWrapper):
    """Relaxing an α-averaged operator by ρ makes it ρα-averaged."""

    rho: float

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        return z + self.rho * (self.inner(z) - z), memory

    def certify(self) -> Certificate:
        inner, theorem = self.inner.certificate, "the Krasnosel'skiĭ–Mann theorem"
        if self.rho == 1:
            return inner
        if inner.averaged is None:
            return not_averaged(self, theorem)
        limit, alpha = 1 / inner.averaged.alpha, self.rho * inner.averaged.alpha
        advice = f"Take ρ = {0.99 * limit:.4g}; at ρ = {limit:.6g} itself, add `.halpern()`."
        certificate = self.extend(
            theorem,
            [is_averaged(inner), compare("ρ", self.rho, "<", limit, "1/α")],
            [inner.averaged.convergence, f"the relaxed operator is {alpha:.6g}-averaged"],
        )
        if not certificate.covered:  # What the inner operator lacks no longer matters.
            certificate = attrs.evolve(certificate, advice=advice)
        if not compare("ρ", self.rho, "≤", limit).holds:
            return certificate
        return attrs.evolve(
            certificate, averaged=attrs.evolve(inner.averaged, alpha=min(alpha, 1.0))
        )

    def signature(self) -> Signature:
        return Signature("relaxed", coefficients=[self.rho])

    def rule(self) -> str:
        return f"relaxed: go on from z + {self.rho:.6g}·(z⁺ − z)"
