"""The theorem for the PD3O structure, in which a third block carries a gradient."""

import math

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.inclusion.facts.positivity import Blocks, Split
from operators.inclusion.plan import Plan
from operators.inclusion.table import (
    Inclusion,
    Rows,
    Source,
    adjoint_terms,
    linear_blocks,
    same_terms,
)
from operators.maps.base import Terms
from splitting.certificates.certificate import Averaged, Certificate, compare
from splitting.certificates.claims import CONVERGES
from splitting.certificates.symmetric import monotone_condition

Expected = dict[tuple[int, int], tuple[float, Terms]]  # Each block is factor × terms.

_YAN = 'Yan, "A new primal–dual algorithm for minimizing the sum of three functions with a linear operator"'


def pd3o(inclusion: Inclusion, plan: Plan) -> Certificate | None:
    """A = (· + L*y + w, · − Lx, B⁻¹w − x) and P = [1/τ, −L*, −I; −L, 1/σ, τL; 0, 0, 0].

    It converges if B is 1/L_B-cocoercive, τL_B < 2 and τσ‖L‖² ≤ 1, and is then
    2/(4 − τL_B)-averaged.
    """
    A, P = linear_blocks(inclusion.operator), linear_blocks(inclusion.metric)
    empty = [k for k, row in enumerate(inclusion.metric) if not row]
    if A is None or P is None or any(inclusion.forward + inclusion.momentum) or not empty:
        return None
    pairs = {w: j for w, j in A if w in empty}  # Each gradient block, and its primal block.
    inverses = [inverse for w in pairs if (inverse := inclusion.diagonal[w]) is not None]
    if not len(inverses) == len(empty) == len(set(pairs.values())):
        return None
    if any(P.get((x, x), {}).keys() != {()} or (w, w) in A for w, x in pairs.items()):
        return None
    steps = Split.of(inclusion, P)
    if any(lowest <= 0 for k, lowest in enumerate(steps.lowest) if k not in empty):
        return None
    between = {(i, j): terms for (i, j), terms in A.items() if i != j}
    if not all(map(_matches, (between, steps.rest), _expected(A, steps, pairs))):
        return None
    rest = {place: terms for place, terms in steps.rest.items() if pairs.keys().isdisjoint(place)}
    coupling = attrs.evolve(steps, rest=rest)
    s = (coupling.ratio() ** 2).value
    bounds = [B.inverse.cocoercivity_bound or Bound(math.inf, Origin.DECLARED) for B in inverses]
    load, worst = max(
        ((b.value / steps.lowest[x], b) for b, x in zip(bounds, pairs.values(), strict=True)),
        key=lambda pair: pair[0],
    )
    conditions = [
        monotone_condition(inclusion),
        compare("τL_B", load, "<", 2),
        compare("τσ‖L‖²", s, "≤", 1),
    ]
    factor = min(1.98 / load if load else math.inf, 1 / math.sqrt(s or 1.0))
    advice = f"Multiply both steps by {0.999 * factor:.4g} to pass." if 0 < factor < 1 else ""
    if math.isinf(load):
        advice = "Declare the `cocoercivity` of the smooth part, or use `malitsky_tam`."
    constants = coupling.norms | {"L_B": worst}
    alpha = 2 / (4 - min(load, 2))
    claims = [
        CONVERGES,
        f"T is {alpha:.6g}-averaged in the seminorm of P with its empty rows filled in",
    ]
    certificate = Certificate.of(_YAN, conditions, claims, constants, advice)
    if not certificate.covered:
        return certificate
    averaged = Averaged(alpha, _filled(inclusion.metric, pairs), definite=False, has_forward=True)
    return attrs.evolve(certificate, averaged=averaged)


def _filled(metric: Rows, pairs: dict[int, int]) -> Rows:
    """Return the symmetric metric in which row w is −τ times row x.

    Its square is Yan's ‖x − τw − τL*y‖²/τ + ⟨y/σ − τLL*y, y⟩.
    """
    rows = list(metric)
    for w, x in pairs.items():
        tau = 1 / metric[x][(), Source.block(x)]
        rows[w] = {key: -tau * c for key, c in metric[x].items()}
    return tuple(rows)


def _expected(A: Blocks, steps: Split, pairs: dict[int, int]) -> tuple[Expected, Expected]:
    """Return the off-diagonal blocks of A and of P, with L read from the dual rows of A."""
    duals = set(range(len(steps.diagonal))) - {*pairs, *pairs.values()}
    in_A: Expected = {}
    in_P: Expected = {}
    for w, x in pairs.items():
        in_A |= {(x, w): (1.0, {(): 1.0}), (w, x): (-1.0, {(): 1.0})}
        in_P[x, w] = -1.0, {(): 1.0}
        for k in duals:
            L = {chain: -c for chain, c in A.get((k, x), {}).items()}
            in_A |= {(k, x): (-1.0, L), (x, k): (1.0, adjoint_terms(L))}
            in_P |= {(k, x): (-1.0, L), (x, k): (-1.0, adjoint_terms(L))}
            in_P[k, w] = 1 / steps.diagonal[x][()], L
    return in_A, in_P


def _matches(found: Blocks, expected: Expected) -> bool:
    return found.keys() <= expected.keys() and all(
        same_terms(found.get(place, {}), terms, factor)
        for place, (factor, terms) in expected.items()
    )
