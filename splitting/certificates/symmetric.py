"""The proximal point and forward–backward theorems in a symmetric, positive metric."""

import math
from collections.abc import Sequence

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.effort import effort, with_effort
from operators.inclusion.delegated import DelegatedUpdate
from operators.inclusion.facts.monotonicity import (
    block_operator,
    forward_constants,
    is_saddle,
    linear_part,
    monotonicity,
)
from operators.inclusion.facts.positivity import EQUALITY, Split, is_definite, symmetric_blocks
from operators.inclusion.implicit import ImplicitUpdate
from operators.inclusion.placing import label
from operators.inclusion.plan import Plan
from operators.inclusion.table import Inclusion, is_symmetric, linear_blocks
from operators.inclusion.updates import InverseUpdate, LinearUpdate, Update, own_terms
from operators.maps.scalings import scaling_range
from operators.maps.solves.eigenvalues import lowest_eigenvalue
from splitting.certificates.certificate import Averaged, Certificate, Condition, compare, known
from splitting.certificates.claims import CONVERGES, About, Claim

_BISECTIONS = 50
_ADD_CURVATURE = (
    "Add a positive number to that block of P, or a strongly convex term to its function."
)


def monotone_condition(inclusion: Inclusion) -> Condition:
    """Return the hypothesis that every theorem makes on A."""
    with with_effort(effort()) as work:
        condition = known("A is maximally monotone", *monotonicity(inclusion))
    condition.is_settled = not work.is_loose
    return condition


def positive_metric(inclusion: Inclusion, plan: Plan) -> Certificate | None:
    """With P ⪰ 0, T_P is firmly nonexpansive in ‖·‖_P.

    If block i of B is 1/Lᵢ-cocoercive and κP ⪰ diag(Lᵢ) for a κ < 2, T_P is 2/(4 − κ)-averaged.
    """
    if any(inclusion.momentum) or not is_symmetric(inclusion.metric):
        return None
    P = Split.of(inclusion, linear_part(inclusion.metric))
    certificate = _in_metric(inclusion, plan, P, with_rate=True)
    if certificate.covered or (smaller := P.from_below()) is None:
        return certificate
    certificate = _in_metric(inclusion, plan, smaller[0], with_rate=False)
    conditions = lower_bound_condition(*smaller), *certificate.conditions
    return attrs.evolve(certificate, conditions=conditions)


def lower_bound_condition(P: Split, origin: Origin) -> Condition:
    """Return the hypothesis that lets a theorem test `P` in place of the true metric."""
    values = ", ".join(f"{value:.6g}" for value in P.lowest[:4])
    return known(f"P is symmetric, and 1/step stands for its least eigenvalue, {values}", origin)


def _in_metric(inclusion: Inclusion, plan: Plan, P: Split, *, with_rate: bool) -> Certificate:
    has_forward = any(inclusion.forward)
    theorem = (
        f"the {'forward–backward' if has_forward else 'proximal point'} theorem in the metric P"
    )
    conditions = [monotone_condition(inclusion)]
    bounds = forward_constants(inclusion)
    if bounds is None:
        conditions.append(known("B is cocoercive", None, "no constant is known for it"))
        advice = "Declare its `cocoercivity`, or use `malitsky_tam`, for which Lipschitz is enough."
        return Certificate.of(theorem, conditions, advice=advice)
    L = [bound.value for bound in bounds]
    constants = P.norms | {_forward_name(inclusion, k): b for k, b in enumerate(bounds) if b.value}
    ratio, definite, positivity = _positivity(P, L)
    if (
        P.rest
        and ratio.origin is Origin.ESTIMATED
        and ratio.value < P.shifted([c / 2 for c in L]).quick_ratio().value
    ):
        constants["the scaled norm of all off-diagonal blocks together"] = ratio
    if any(L) and P.rest and P.is_two_sided and min(P.lowest) > 0:
        constants["τσ‖L‖²"] = P.ratio() ** 2
    conditions += positivity
    kappa = _smallest_kappa(P, L, ratio.value) if all(c.holds for c in positivity) else math.inf
    if any(L) and all(condition.holds for condition in conditions):
        conditions.append(compare("κP ⪰ L_B with κ", kappa, "<", 2))
    is_ambiguous = False
    if not definite and all(condition.holds for condition in conditions):
        conditions.append(_uniquely_solvable(inclusion, plan))
        is_ambiguous = not conditions[-1].holds
    alpha = 2 / (4 - min(kappa, 2))
    norm = "norm" if definite else "seminorm"
    kind = "firmly nonexpansive" if alpha == 0.5 else f"{alpha:.6g}-averaged"
    claims = [CONVERGES, f"T is {kind} in the {norm} of P, and ‖z − Tz‖_P = o(1/√k)"]
    if kappa <= 1 + EQUALITY and is_saddle(inclusion):
        gap = "the gap at the mean of n iterates is at most ‖z₀ − ẑ‖²_P/(2n)"
        claims.append(Claim(gap, About.MEAN))
    certificate = Certificate.of(theorem, conditions, claims, constants)
    certificate = attrs.evolve(certificate, notation=P.notation)
    if not certificate.covered:
        advice = _ADD_CURVATURE if is_ambiguous else _shorter_steps(P, L)
        return attrs.evolve(certificate, advice=advice if conditions[0].holds else "")
    certificate = attrs.evolve(
        certificate, averaged=Averaged(alpha, inclusion.metric, definite, has_forward)
    )
    return (
        _with_contraction(certificate, inclusion, P, kappa)
        if definite and with_rate
        else certificate
    )


def _forward_name(inclusion: Inclusion, k: int) -> str:
    return (
        "L_B"
        if sum(map(bool, inclusion.forward)) == 1
        else f"L_B in block {label(inclusion.paths[k])}"
    )


def _positivity(P: Split, L: Sequence[float]) -> tuple[Bound, bool, list[Condition]]:
    """Test P − diag(L)/2 ⪰ 0: return its ratio, whether it is definite, and the conditions."""
    shifted = P.shifted([c / 2 for c in L])
    conditions = []
    if any(L):
        worst = max(c / d if d > 0 else math.inf for c, d in zip(L, P.lowest, strict=True) if c)
        conditions.append(compare("step·L_B", worst, "<", 2))
    if not all(condition.holds for condition in conditions):
        return Bound(math.inf), False, conditions
    if (margin := shifted.schur_margin()) >= 0:
        kind = "semidefinite" if margin == 0 else "definite"
        fact = f"P{' − L_B/2' if any(L) else ''} is positive {kind} by its form"
        return Bound(1.0), margin > 0, [*conditions, known(fact, Origin.PROVED)]
    ratio = shifted.ratio()
    definite = min(shifted.lowest) > 0 and ratio.value < 1 - EQUALITY
    if not P.harmful:
        return ratio, definite, [*conditions, Condition("P is positive", min(shifted.lowest) >= 0)]
    if P.is_two_sided:
        name = "τσ‖L‖²/∏(1 − step·L_B/2)" if any(L) else "τσ‖L‖²"
        name = name.replace("∏", "") if sum(map(bool, L)) == 1 else name
    elif all(i == j for i, j in P.harmful):
        name = "step·‖rest of P's diagonal‖"
    else:
        name = f"with D = diag(P{' − L_B/2' if any(L) else ''}), ‖D^-½ (P − diag P) D^-½‖"
    value = ratio.value ** (1 + P.is_two_sided)
    conditions.append(compare(name, value, "<" if value < 1 - EQUALITY else "≤", 1))
    return ratio, definite, conditions


def _smallest_kappa(P: Split, L: Sequence[float], ratio: float) -> float:
    """Return a κ with κP ⪰ diag(L); the least one, where norms of blocks can show it."""
    if not any(L):
        return 0.0

    def passes(kappa: float) -> bool:
        shifted = P.shifted([c / kappa for c in L])
        return shifted.quick_ratio().value <= 1 + EQUALITY or shifted.schur_margin() >= 0

    # From P − L/2 ⪰ (1 − ratio)(D − L/2), where an uncoupled block keeps all of its D.
    coupled = {k for place in P.rest for k in place}
    kept = [max(1 - ratio, 0.0) if k in coupled else 1.0 for k in range(len(L))]
    room = min(share * (d / c - 0.5) for share, c, d in zip(kept, L, P.lowest, strict=True) if c)
    low, high = 0.0, 1 / (0.5 + room)
    for _ in range(_BISECTIONS if P.rest and passes(high) else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return 2.0 if high > 2 - 1e-8 else high


def _uniquely_solvable(inclusion: Inclusion, plan: Plan) -> Condition:
    """A singular P needs (P + A)⁻¹ to be single-valued and continuous."""
    text = "P is singular, and each update has one solution"
    for update in plan.updates:
        if not _is_lipschitz(inclusion, update):
            return Condition(
                f"{text}: not shown for block {label(inclusion.paths[update.block])}", False
            )
    return Condition(text, True)


def _is_lipschitz(inclusion: Inclusion, update: Update) -> bool:
    if isinstance(update, InverseUpdate):
        return update.operator is not None and update.operator.strong_monotonicity > 0
    if isinstance(update, LinearUpdate):
        # A monotone operator only adds to what P has on the diagonal, unless a block was eliminated.
        own = own_terms(inclusion.metric[update.block], update.block)
        is_whole = all(update.diagonal.get(chain, 0.0) >= c for chain, c in own.items())
        return (is_whole and () in own and is_definite(own)) or is_definite(update.diagonal)
    if isinstance(update, DelegatedUpdate):
        D = linear_blocks(update.diagonal_with(update.diagonal.values())) or {}
        return all(i == j and is_definite(terms) for (i, j), terms in D.items())
    if not isinstance(update, ImplicitUpdate):
        return True
    blocks: dict[tuple[int, int], dict] = {}
    for (i, chain, source), c in update.diagonal.items():
        blocks.setdefault((i, source.column), {})[chain] = c
    blocks = symmetric_blocks(blocks)
    lowest = [lowest_eigenvalue(blocks.get((k, k), {}))[0] for k in update.blocks]
    moduli = [A.strong_monotonicity if A else 0.0 for A in update.operators]
    pairs = zip(lowest, moduli, strict=True)
    return all(i == j for i, j in blocks) and all(v is not None and v + m > 0 for v, m in pairs)


def _with_contraction(
    certificate: Certificate, inclusion: Inclusion, P: Split, kappa: float
) -> Certificate:
    """Add the linear rate that strong monotonicity in every block gives."""
    blocks = range(len(inclusion.paths))
    if any(i != j for i, j in symmetric_blocks(linear_part(inclusion.operator))):
        return certificate  # The moduli have been spent on the coupling.
    own = [block_operator(inclusion, k) for k in blocks]
    if any(part.monotone is None for parts in own for part in parts) or P.harmful != P.rest:
        return certificate
    # In the norm of P, A is strongly monotone with this modulus.
    spread = 1 + P.quick_ratio().value
    if math.isinf(spread) or min(P.lowest) <= 0:
        return certificate
    tops = [scaling_range(terms)[1] * spread for terms in P.diagonal]
    modulus = min(sum(part.strong_monotonicity for part in own[k]) / tops[k] for k in blocks)
    # I − P⁻¹B shrinks squares by (2 − κ) times the modulus of B.
    moduli = [
        sum(c * source.field.strong_monotonicity for (_, source), c in row.items() if source.field)
        for row in inclusion.forward
    ]
    pull = min(moduli[k] / tops[k] for k in blocks)
    factor = math.sqrt(max(1 - (2 - kappa) * pull, 0.0)) / (1 + modulus)
    if factor >= 1:
        return certificate
    claim = f"‖z − ẑ‖_P shrinks by the factor {factor:.6g} or better in each step"
    return certificate.claiming(Claim(claim), factor)


def _shorter_steps(P: Split, L: Sequence[float]) -> str:
    """Return the largest common factor on the steps for which block norms show positivity."""

    def passes(factor: float) -> bool:
        diagonal = [{chain: c / factor for chain, c in terms.items()} for terms in P.diagonal]
        scaled = attrs.evolve(P, diagonal=diagonal).shifted([c / 2 for c in L])
        return scaled.quick_ratio().value < 1 and all(
            d > 0 for c, d in zip(L, scaled.lowest, strict=True) if c
        )

    if not passes(1e-30):
        return "Put a positive number, 1/step, on each diagonal block of P."
    low, high = 1e-30, 1.0
    while high > 1.002 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return f"Multiply every step by {0.99 * low:.4g} to pass."
