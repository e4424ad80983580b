"""Tries each theorem on an inclusion and keeps the strongest statement."""

from collections.abc import Callable

import attrs

from operators.inclusion.facts.kernels import unfolded
from operators.inclusion.facts.monotonicity import linear_part
from operators.inclusion.facts.positivity import Split
from operators.inclusion.plan import Plan
from operators.inclusion.table import Inclusion
from operators.maps.called_metric import MetricBlock
from splitting.certificates import (
    admm,
    kernels,
    multipliers,
    primal_dual,
    reflected,
    symmetric,
    three_block,
)
from splitting.certificates.bregman import bregman_certificate
from splitting.certificates.certificate import Certificate

# A theorem returns None if the inclusion does not have its structure.
Theorem = Callable[[Inclusion, Plan], Certificate | None]

THEOREMS: tuple[Theorem, ...] = (
    symmetric.positive_metric,
    primal_dual.banert,
    three_block.pd3o,
    reflected.malitsky_tam,
    kernels.momentum_correction,
    admm.linearised_admm,
)


def derive(inclusion: Inclusion, plan: Plan) -> Certificate:
    """Return the certificate of the sweep for an inclusion."""
    if inclusion.has_kernel:
        return _with_kernel(inclusion, plan)
    if inclusion.has_nonlinear_metric:
        return bregman_certificate(inclusion, plan)
    certificate = _in_linear_metric(inclusion, plan)
    if certificate.covered:
        return certificate
    return multipliers.with_root(inclusion, plan, _in_linear_metric) or certificate


def _in_linear_metric(inclusion: Inclusion, plan: Plan) -> Certificate:
    attempt = None
    for theorem in THEOREMS:
        certificate = theorem(inclusion, plan)
        if certificate is not None and certificate.covered:
            certificate = primal_dual.with_linear_rate(certificate, inclusion)
            return attrs.evolve(certificate, is_second_best=attempt is not None)
        if certificate is not None:  # A later theorem has the wider range, and the better advice.
            attempt = (
                attrs.evolve(certificate, averaged=attempt.averaged) if attempt else certificate
            )
    if attempt is not None:
        return primal_dual.with_linear_rate(attempt, inclusion)
    return Certificate(False, "no theorem recognises this structure", advice=_advice(inclusion))


def _with_kernel(inclusion: Inclusion, plan: Plan) -> Certificate:
    """Without a correction, a kernel P − B is a forward step for B in the metric P."""
    if not kernels.is_kernel(inclusion.metric):
        return Certificate(False, "no theorem recognises a kernel beside a generator")
    certificate = kernels.momentum_correction(inclusion, plan) or derive(unfolded(inclusion), plan)
    if certificate.covered or any(inclusion.momentum):
        return certificate
    advice = "A nonlinear kernel needs `.corrected()`, or its operator as the `momentum` too."
    return attrs.evolve(certificate, advice=advice)


def _advice(inclusion: Inclusion) -> str:
    if any(inclusion.momentum):
        return (
            "Momentum is covered for a diagonal P, if `forward` is `momentum` plus something "
            "cocoercive. It is also covered where P + `momentum` is symmetric."
        )
    P = Split.of(inclusion, linear_part(inclusion.metric))
    atoms = (atom for terms in P.rest.values() for chain in terms for atom in chain)
    if any(isinstance(atom, MetricBlock) and not atom.metric.spectrum for atom in atoms):
        return "If your metric is symmetric, declare its `spectrum = (lo, hi)`."
    advice = "A symmetric, positive P is covered."
    if min(P.lowest) > 0:  # The correction divides by the diagonal.
        advice += " So is `.corrected()` if P + P* is positive."
    return advice
