"""Inertia: T(z + λ(z − z⁻)), with a constant λ or with Nesterov's sequence."""

import math

import attrs
import numpy as np

from operators.inclusion.facts.monotonicity import forward_constants, is_saddle, linear_part
from operators.inclusion.facts.positivity import Split
from operators.inclusion.table import Inclusion, is_symmetric, linear_rows
from spaces.arrays.backend import Array
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition, compare
from splitting.certificates.claims import CONVERGES, About, Claim
from splitting.certificates.symmetric import lower_bound_condition, monotone_condition
from splitting.combinators.advice import not_averaged
from splitting.combinators.wrapper import SimpleWrapper, is_averaged
from splitting.iteration.base import inertia, nesterov_inertia
from splitting.iteration.interface import Signature
from splitting.iteration.own.memory import Memory
from splitting.iteration.sweep import Sweep


@built_in
@attrs.frozen(eq=False, repr=False)
class Inertial(SimpleWrapper):
    """Constant inertia, which a resolvent in a positive definite metric allows up to ⅓."""

    lam: float

    def remember(self, z: Array) -> Memory:
        return {"previous": z}

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        return self.inner(z + self.lam * (z - memory["previous"])), {"previous": z}

    def certify(self) -> Certificate:
        inner, theorem = self.inner.certificate, "the inertial proximal point theorem"
        if self.lam == 0:
            return inner
        if inner.averaged is None:
            return not_averaged(self, theorem)
        firm = inner.averaged.alpha <= 0.5 and not inner.averaged.has_forward
        definite = Condition("the metric is positive definite", inner.averaged.definite)
        conditions = [
            is_averaged(inner),
            Condition("it is firmly nonexpansive, with no forward part", firm),
            definite,
            compare("λ", self.lam, "≥", 0),
            compare("λ", self.lam, "<", 1 / 3),
        ]
        advice = f"Take λ = {min(max(self.lam, 0), 0.33):g}."
        if not (firm and definite.holds):
            advice = "Use inertia alone, on a sweep with θ = 1, τσ‖L‖² < 1 and no forward part."
        certificate = self.extend(theorem, conditions, [inner.averaged.convergence], advice)
        singular_only = not definite.holds and all(
            c.holds or c is definite for c in certificate.conditions
        )
        if singular_only and isinstance(self.inner, Sweep) and is_saddle(self.inner.inclusion):
            return certificate.claiming(
                Claim("the gap at the mean of n iterates is O(1/n)", About.MEAN)
            )
        return certificate

    def signature(self) -> Signature:
        return Signature("inertial", coefficients=[self.lam])

    def rule(self) -> str:
        return f"inertial: step from z + {self.lam:.6g}·(z − z⁻)"


@built_in
@attrs.frozen(eq=False, repr=False)
class Nesterov(SimpleWrapper):
    """The inertia (t⁻ − 1)/t of FISTA, where t = (1 + √(1 + 4t⁻²))/2."""

    def remember(self, z: Array) -> Memory:
        return {"previous": z, "t": 1.0, "weight": 0.0}

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        new = self.inner(z + memory["weight"] * (z - memory["previous"]))
        t = (1 + np.sqrt(1 + 4 * memory["t"] ** 2)) / 2
        return new, {"previous": z, "t": t, "weight": (memory["t"] - 1) / t}

    def certify(self) -> Certificate:
        theorem = (
            'Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear '
            'inverse problems"'
        )
        fact = "the step is forward–backward for two convex functions, in a symmetric metric"
        if not isinstance(self.inner, Sweep) or not _minimises(self.inner.inclusion):
            advice = "Use `.inertial(lam)` or `.halpern()`, which cover monotone operators."
            return Certificate.of(theorem, [Condition(fact, False)], advice=advice)
        inclusion = self.inner.inclusion
        bounds = forward_constants(inclusion) or []
        P = Split.of(inclusion, linear_part(inclusion.metric))
        conditions = [monotone_condition(inclusion), Condition(fact, True)]
        if min(P.lowest) <= 0 and (smaller := P.from_below()) is not None:
            P = smaller[0]
            conditions.append(lower_bound_condition(*smaller))
        pairs = zip(bounds, P.lowest, strict=True)
        product = max(b.value / d if d > 0 else math.inf for b, d in pairs)
        conditions.append(compare("τL_B", product, "≤", 1))
        if P.rest:
            shifted = P.shifted([bound.value for bound in bounds])
            holds = shifted.is_semidefinite() is not None and P.ratio().value < 1
            conditions.append(Condition("P is positive definite, and P ⪰ diag(L_B)", holds))
        claims = [
            "the error in the objective's value is O(1/k²)",
            Claim(f"{CONVERGES} (Boţ, Fadili and Nguyen; Jang and Ryu; 2025)", About.CONVERGENCE),
        ]
        advice = f"Multiply the step by {0.999 / product:.4g} to pass." if product > 1 else ""
        return Certificate.of(theorem, conditions, claims, self.inner.certificate.constants, advice)

    def signature(self) -> Signature:
        return Signature("nesterov")

    def rule(self) -> str:
        return "Nesterov: step from z + (t⁻ − 1)/t·(z − z⁻), with t = (1 + √(1 + 4t⁻²))/2"


def _minimises(inclusion: Inclusion) -> bool:
    """Say whether A and B are both subdifferentials, and B a Lipschitz gradient."""
    if any(inclusion.momentum) or not is_symmetric(inclusion.metric):
        return False
    for rows in (inclusion.operator, inclusion.forward):
        linear = linear_rows(rows)
        fields = (source.field for row in rows for _, source in row if source.field is not None)
        gradients = all(field.is_subdifferential for field in fields)
        if not gradients or not is_symmetric(linear):
            return False
    convex = all(A is None or A.is_subdifferential for A in inclusion.diagonal)
    return convex and forward_constants(inclusion) is not None


inertia.define(Inertial)


nesterov_inertia.define(Nesterov)
