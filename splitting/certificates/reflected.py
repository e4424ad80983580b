"""The theorem for a reflected forward step, 2B(z) − B(z⁻), which needs no cocoercivity."""

import math
from collections.abc import Callable

from operators.foundation.bounds import Bound, Origin
from operators.inclusion.facts.monotonicity import linear_part, monotonicity
from operators.inclusion.facts.positivity import Split, scaled_norm
from operators.inclusion.plan import Plan
from operators.inclusion.table import Inclusion, linear_blocks, same_terms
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
    """With M = B monotone and P = D diagonal, Lip(D^-½ B D^-½) < ½ gives convergence."""
    P = linear_blocks(inclusion.metric)
    pairs = zip(inclusion.forward, inclusion.momentum, strict=True)
    if P is None or not any(inclusion.momentum) or not all(same_terms(b, m) for b, m in pairs):  # type: ignore[arg-type]
        return None
    steps = Split.of(inclusion, P)
    if steps.rest or min(steps.lowest) <= 0:
        return None
    constants = Split.of(inclusion, linear_part(inclusion.forward)).norms
    norms: Norms = {}
    for i, row in enumerate(inclusion.forward):
        for (chain, source), c in row.items():
            if source.field is not None:
                own = getattr(source.field, "lipschitz_bound", None) or _UNKNOWN
                constants[f"Lip {source.field.symbol}"] = own
                for j, _ in source.at:
                    norms[i, j] = norms.get((i, j), Bound(0.0)) + chain_norm(chain) * abs(c) * own
    finite = all(math.isfinite(bound.value) for bound in norms.values())
    lipschitz = math.inf
    # The maps as they were written may have smaller norms than their factors, but cost an estimate.
    for norm in (lambda M: triangle_bound(M.terms), lambda M: M.norm_bound()):
        if finite and lipschitz >= 0.5:
            whole = scaled_norm(_with_maps(norms, inclusion, norm), steps.lowest)
            lipschitz = min(lipschitz, whole.value)
    if finite and whole.origin > max((b.origin for b in constants.values()), default=0):
        constants["Lip(D^-½ B D^-½)"] = whole
    conditions = [
        monotone_condition(inclusion),
        known("B is monotone", *monotonicity(inclusion, forward=True)),
        compare("Lip(D^-½ B D^-½)", lipschitz, "<", 0.5),
    ]
    advice = "Declare a Lipschitz constant for each part of B."
    if finite:
        advice = (
            f"Multiply every step by {0.495 / lipschitz:.4g} to pass."
            if not conditions[2].holds
            else ""
        )
    return Certificate.of(_MALITSKY_TAM, conditions, constants=constants, advice=advice)


def _with_maps(norms: Norms, inclusion: Inclusion, norm: Callable[[LinearMap], Bound]) -> Norms:
    """Return `norms` plus the norm of each linear block of B."""
    result = dict(norms)
    for i, j, entry in inclusion.entries["forward"]:
        if isinstance(entry, LinearMap):
            result[i, j] = result.get((i, j), Bound(0.0)) + norm(entry)
    return result
