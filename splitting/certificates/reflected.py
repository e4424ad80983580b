"""The theorem for a reflected forward step, 2B(z) − B(z⁻), which needs no cocoercivity."""

import math
from collections.abc import Callable

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.inclusion.facts.monotonicity import forward_constants, linear_part, monotonicity
from operators.inclusion.facts.positivity import Split, scaled_norm
from operators.inclusion.plan import Plan
from operators.inclusion.table import Inclusion, linear_blocks, settled_sum
from operators.maps.base import LinearMap, chain_norm, triangle_bound
from splitting.certificates.certificate import Certificate, compare, known
from splitting.certificates.symmetric import monotone_condition

Norms = dict[tuple[int, int], Bound]

_UNKNOWN = Bound(math.inf, Origin.DECLARED)
_MALITSKY_TAM = (
    'Malitsky and Tam, "A forward-backward splitting method for monotone inclusions without '
    'cocoercivity"'
)


def malitsky_tam(inclusion: Inclusion, plan: Plan) -> Certificate | None:
    """A forward part B + C with M = B, for a monotone B, a cocoercive C and a diagonal P = D.

    It converges if Lip(D^-½ B D^-½) + step·L_C/4 < ½, that is τ < 2/(4L_B + L_C).
    """
    P = linear_blocks(inclusion.metric)
    if P is None or not any(inclusion.momentum):
        return None
    steps = Split.of(inclusion, P)
    plain = settled_sum((inclusion.forward, 1.0), (inclusion.momentum, -1.0))
    cocoercive = forward_constants(attrs.evolve(inclusion, forward=tuple(plain)))
    if steps.rest or min(steps.lowest) <= 0 or cocoercive is None or not any(inclusion.forward):
        return None
    load = max(bound.value / d for bound, d in zip(cocoercive, steps.lowest, strict=True)) / 4
    inclusion = attrs.evolve(inclusion, forward=inclusion.momentum)
    constants = Split.of(inclusion, linear_part(inclusion.forward)).norms
    norms: Norms = {}
    for i, row in enumerate(inclusion.forward):
        for (chain, source), c in row.items():
            if source.field is not None:
                own = source.field.lipschitz_bound or _UNKNOWN
                constants[f"Lip {source.field.symbol}"] = own
                # The rows of one operator on a tuple share its constant.
                for j in [i] if source.field.is_joint else [j for j, _ in source.at]:
                    norms[i, j] = norms.get((i, j), Bound(0.0)) + chain_norm(chain) * abs(c) * own
    finite = all(math.isfinite(bound.value) for bound in norms.values())
    lipschitz = math.inf
    # The maps as they were written may have smaller norms than their factors, but cost an estimate.
    for norm in (lambda M: triangle_bound(M.terms), lambda M: M.norm_bound()):
        if finite and lipschitz + load >= 0.5:
            whole = scaled_norm(_with_maps(norms, inclusion, norm), steps.lowest)
            lipschitz = min(lipschitz, whole.value)
    if finite and whole.origin > max((b.origin for b in constants.values()), default=0):
        constants["Lip(D^-½ B D^-½)"] = whole
    if load:
        constants["L_C"] = max(cocoercive, key=float)
    conditions = [
        monotone_condition(inclusion),
        known("B is monotone", *monotonicity(inclusion, forward=True)),
        compare("Lip(D^-½ B D^-½)" + (" + step·L_C/4" if load else ""), lipschitz + load, "<", 0.5),
    ]
    advice = "Declare a Lipschitz constant for each part of B."
    if finite:
        advice = (
            f"Multiply every step by {0.495 / (lipschitz + load):.4g} to pass."
            if not conditions[2].holds
            else ""
        )
    return Certificate.of(_MALITSKY_TAM, conditions, constants=constants, advice=advice)


def _with_maps(norms: Norms, inclusion: Inclusion, norm: Callable[[LinearMap], Bound]) -> Norms:
    """Return `norms` plus the norm of each linear block of B."""
    result = dict(norms)
    for i, j, entry in inclusion.entries["momentum"]:
        if isinstance(entry, LinearMap):
            result[i, j] = result.get((i, j), Bound(0.0)) + norm(entry)
    return result
