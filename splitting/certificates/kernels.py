"""Theorems for a kernel P = D − K that is not symmetric, or not linear, and so needs a correction.

With d = z − Tz, v = Pz − P(Tz) and a forward part C whose blocks are 1/Λᵢ-cocoercive, every
solution ẑ has ⟨v, z − ẑ⟩ ≥ ⟨v, d⟩ − ‖d‖²_Λ/4. So a step along −D⁻¹v comes closer to all of them.
"""

import math
from collections.abc import Callable

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.inclusion.facts.kernels import (
    as_rows,
    field_loads,
    field_rows,
    fields_in,
    lipschitz_constants,
    scaled,
    scaled_lipschitz,
    steps_apart,
    unfolded,
)
from operators.inclusion.facts.monotonicity import forward_constants, linear_part
from operators.inclusion.facts.positivity import Split, symmetric_blocks
from operators.inclusion.plan import Plan
from operators.inclusion.table import Inclusion, Row, Rows, is_symmetric, settled_sum
from operators.monotone.base import MonotoneOperator
from operators.monotone.linear import LinearOperator
from spaces.caching import cached_property
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition, compare, known
from splitting.certificates.claims import CONVERGES
from splitting.certificates.symmetric import monotone_condition

_GISELSSON = 'Giselsson, "Nonlinear forward-backward splitting with projection correction"'
_MORIN = (
    'Morin, Banert and Giselsson, "Nonlinear forward-backward splitting with momentum correction"'
)
_TSENG = 'Tseng, "A modified forward-backward splitting method for maximal monotone mappings"'
_DECLARE = "Declare a Lipschitz constant for each operator in the kernel."


@built_in
@attrs.frozen(eq=False)
class KernelForm:
    """An inclusion as a correction sees it.

    A forward part that is not known to be cocoercive is `folded`: moved into A and subtracted
    from the kernel, which leaves the sweep as it is.
    """

    inclusion: Inclusion

    @property
    def _cocoercivity(self) -> list[Bound] | None:
        return forward_constants(self.inclusion)

    @property
    def folded(self) -> bool:
        return self._cocoercivity is None

    @property
    def loads(self) -> list[float]:
        """Λ, by block."""
        return [b.value for b in self._cocoercivity or [Bound(0.0)] * len(self.inclusion.paths)]

    @cached_property
    def steps(self) -> Split:
        """D."""
        return Split.of(self.inclusion, linear_part(steps_apart(self.inclusion.metric)[0]))

    @cached_property
    def rest(self) -> Rows:
        """K."""
        K = steps_apart(self.inclusion.metric)[1]
        return tuple(settled_sum((K, 1.0), (self.inclusion.forward, 1.0))) if self.folded else K

    @property
    def lacks_constant(self) -> bool:
        return any(field.lipschitz_bound is None for field in fields_in(self.rest))

    @property
    def constants(self) -> dict[str, Bound]:
        found = Split.of(self.inclusion, linear_part(self.rest)).norms
        found |= {n: b for n, b in lipschitz_constants(self.rest).items() if b.value < math.inf}
        return found | (
            {"L_C": max(self._cocoercivity or (), key=float)} if any(self.loads) else {}
        )

    @property
    def monotone(self) -> Condition:
        inclusion = self.inclusion
        if self.folded:
            inclusion = attrs.evolve(inclusion, operator=tuple(inclusion.target_rows()))
        return monotone_condition(inclusion)

    def margin(self, factor: float = 1.0) -> Split:
        """Return a lower bound on the symmetric part of P − Λ/4, for steps times `factor`."""
        K = Split.of(self.inclusion, symmetric_blocks(linear_part(_negated(self.rest))))
        steps = scaled(self.steps, 1 / factor).diagonal
        diagonal = [
            {chain: a.get(chain, 0.0) + b.get(chain, 0.0) for chain in a | b}
            for a, b in zip(steps, K.diagonal, strict=True)
        ]
        pairs = zip(field_loads(self.rest), self.loads, strict=True)
        return attrs.evolve(K, diagonal=diagonal).shifted([c + load / 4 for c, load in pairs])

    def excess(self, rho: float, slope: float, factor: float = 1.0, goal: float = 1.0) -> float:
        """Return ρ·Lip(D^-½ K W^-½)² with W = (2 − ρ − 2a)D − Λ/2, for steps times `factor`.

        Here a is |1 − ρ| times the `slope`. Below 1, the fixed step ρ is short enough.
        """
        D = scaled(self.steps, 1 / factor)
        share = 2 - rho - 2 * abs(1 - rho) * factor * slope
        if not share > 0:
            return math.inf
        W = scaled(D, share).shifted([load / 2 for load in self.loads])
        if min(W.lowest) <= 0:
            return math.inf
        return rho * scaled_lipschitz(self.rest, D, W, goal / math.sqrt(rho)).value ** 2

    def slope(self, rho: float) -> float:
        """Return a bound on ±⟨Kz − Kw, z − w⟩/‖z − w‖²_D, with the sign of 1 − ρ."""
        if rho == 1:
            return 0.0
        maps = as_rows(symmetric_blocks(linear_part(self.rest)), len(self.rest))
        fields = field_rows(self.rest)
        if rho > 1 and _are_monotone(fields):
            fields = tuple({} for _ in fields)
        return scaled_lipschitz(
            settled_sum((maps, 1.0), (fields, 1.0)), self.steps, self.steps
        ).value


def _negated(rows: Rows) -> Rows:
    return tuple(settled_sum((rows, -1.0)))


def _are_monotone(fields: Rows) -> bool:
    return all(
        s.field and s.field.monotone is not None and c > 0 and not chain
        and (s.field.is_joint or s.at == ((k, 0),))
        for k, row in enumerate(fields)
        for (chain, s), c in row.items()
    )  # fmt: skip


def projection(form: KernelForm, rho: float, plain: Condition) -> Certificate:
    """The projection converges if P − Λ/4 is strongly monotone and Lipschitz, and ρ < 2."""
    conditions = [form.monotone, plain]
    is_linear = not fields_in(form.rest) and not any(form.loads)
    advice = _DECLARE
    if form.lacks_constant:
        conditions.append(known("the kernel is Lipschitz", None, "no constant is known for it"))
    else:
        margin, changes = form.margin(), []
        if not is_linear:
            pairs = zip(form.steps.lowest, margin.lowest, strict=True)
            used = max(1 - left / whole for whole, left in pairs)
            name = "the kernel is strongly monotone: step·" + (
                "(Lip K + L_C/4)" if any(form.loads) else "Lip K"
            )
            conditions.append(compare(name, used, "<", 1))
        if is_linear or (margin.rest and conditions[-1].holds):
            pair = len(form.rest) == 2 and all(i != j for i, j in margin.rest)
            name = "τσ‖L‖²(1 + θ)²/4" if pair else "‖D^-½ (P + P* − 2D) D^-½‖²/4"
            name += "" if is_linear else ", with what that leaves of each 1/step,"
            ratio = margin.ratio().value if min(margin.lowest) > 0 else math.inf
            conditions.append(compare(name, ratio**2, "<", 1))
        if not conditions[-1].holds:
            factor = _longest(lambda factor: _is_definite(form.margin(factor)))
            changes.append(f"multiply every step by {factor:.4g}")
        if not compare("ρ", rho, "<", 2).holds:
            changes.append("take ρ = 1.98")
        advice = f"To pass, {' and '.join(changes)}." if changes else ""
    conditions.append(compare("ρ", rho, "<", 2))
    theorem = "the projective correction" if is_linear else _GISELSSON
    return _corrected(theorem, form, conditions, advice)


def fixed_step(form: KernelForm, rho: float, plain: Condition) -> Certificate:
    """The fixed step converges if 2⟨v, d⟩ − ‖d‖²_Λ/2 − ρ‖v‖²_D⁻¹ ≥ ε‖d‖²."""
    conditions, advice = [form.monotone, plain, compare("ρ", rho, "<", 2)], "Take ρ = 1."
    if form.lacks_constant:
        conditions.append(known("the kernel is Lipschitz", None, "no constant is known for it"))
        advice = _DECLARE
    elif conditions[-1].holds:
        if any(form.loads):
            load = max(c / d for c, d in zip(form.loads, form.steps.lowest, strict=True))
            conditions.append(compare("step·L_C", load, "<", 2 * (2 - rho), "4 − 2ρ" * (rho != 1)))
        name = "Lip(D^-½ K (D − L_C/2)^-½)²" if any(form.loads) else "(step·Lip K)²"
        name, slope = name if rho == 1 else "ρ·Lip(D^-½ K W^-½)²", form.slope(rho)
        if conditions[-1].holds:
            conditions.append(compare(name, form.excess(rho, slope), "<", 1))
        advice = ""
        if not conditions[-1].holds:
            factor = _longest(lambda factor: form.excess(rho, slope, factor, math.inf) < 1)
            advice = f"Multiply every step by {factor:.4g} to pass."
    certificate = _corrected(f"{_GISELSSON}, with a fixed step", form, conditions, advice)
    notation = "P = D − K, and D holds 1/step"
    if rho != 1:
        notation += "; W = (2 − ρ − 2a)D − L_C/2, and a bounds (1 − ρ)⟨Kd, d⟩/⟨Dd, d⟩"
    return attrs.evolve(certificate, notation=notation)


def backtracking(form: KernelForm, rho: float) -> Certificate:
    """Steps that are each tested need only a continuous kernel, in finite dimensions."""
    # A maximally monotone operator with a value at every point is continuous.
    origins = [field.monotone for field in fields_in(form.rest)]
    origin = None if None in origins else max(filter(None, origins), default=Origin.PROVED)
    conditions = [
        form.monotone,
        known("each operator in the kernel is continuous", origin),
        compare("ρ", rho, "<", 2),
    ]
    advice = "" if conditions[-1].holds else "Take ρ = 1."
    return _corrected(f"{_TSENG}, with backtracking", form, conditions, advice)


def _corrected(
    theorem: str, form: KernelForm, conditions: list[Condition], advice: str
) -> Certificate:
    claims = [CONVERGES, "‖z − ẑ‖ decreases in the norm of the correction, by default of diag P"]
    return Certificate.of(theorem, conditions, claims, form.constants, advice)


def _is_definite(P: Split) -> bool:
    return min(P.lowest) > 0 and P.quick_ratio().value < 1


def _longest(passes: Callable[[float], bool]) -> float:
    """Return nearly the largest factor up to 1 that passes."""
    low, high = 1e-30, 1.0
    while high > 1.002 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return 0.99 * low


def momentum_correction(inclusion: Inclusion, plan: Plan) -> Certificate | None:
    """A kernel S − M with the momentum M, for a symmetric S and a cocoercive forward part.

    With ℓ = Lip(D^-½ M D^-½) and D = diag S, it converges if S − Λ/2 stays positive definite
    after ℓD is taken from the blocks that M reads, and again from those that it writes. Terms of
    M that are in the forward part too count as part of A and of the kernel.
    """
    if not any(inclusion.momentum):
        return None
    has_kernel, inclusion = inclusion.has_kernel, unfolded(inclusion)
    pairs = zip(inclusion.momentum, inclusion.forward, strict=True)
    shared = tuple({term: c for term, c in M.items() if term in B} for M, B in pairs)
    apart = _with_maps(settled_sum((inclusion.momentum, 1.0), (shared, -1.0)))
    S = tuple(settled_sum((inclusion.metric, 1.0), (apart, 1.0)))
    inclusion = attrs.evolve(
        inclusion,
        operator=tuple(settled_sum((inclusion.operator, 1.0), (shared, 1.0))),
        forward=tuple(settled_sum((inclusion.forward, 1.0), (shared, -1.0))),
    )
    bounds, P = forward_constants(inclusion), Split.of(inclusion, linear_part(S))
    is_reflected = not (has_kernel or P.rest or any(apart))  # That has a theorem of its own.
    if is_reflected or not is_symmetric(S) or bounds is None or min(P.lowest) <= 0:
        return None
    M = inclusion.momentum
    constants = Split.of(inclusion, linear_part(M)).norms | P.norms | lipschitz_constants(M)
    if any(bound.value for bound in bounds):
        constants["L_C"] = max(bounds, key=float)
    read = {j for row in M for _, source in row for j, _ in source.at}
    uses = [bool(row) + (k in read) for k, row in enumerate(M)]

    def margin(lipschitz: float, factor: float = 1.0) -> Split:
        pairs = zip(P.diagonal, uses, strict=True)
        diagonal = [{ch: c * (1 / factor - n * lipschitz) for ch, c in t.items()} for t, n in pairs]
        return attrs.evolve(P, diagonal=diagonal).shifted([bound.value / 2 for bound in bounds])

    lipschitz = scaled_lipschitz(M, P, P, math.inf).value
    conditions, advice = [monotone_condition(inclusion)], "Declare a Lipschitz constant for M."
    if math.isinf(lipschitz):
        conditions.append(known("M is Lipschitz", None, "no constant is known for it"))
        return Certificate.of(_MORIN, conditions, advice=advice)
    if not _is_definite(margin(lipschitz)):
        lipschitz = scaled_lipschitz(M, P, P).value
    loads = zip(uses, bounds, P.lowest, strict=True)
    used = max(n * lipschitz + bound.value / d / 2 for n, bound, d in loads)
    name = f"{max(uses)}·step·Lip M" + (" + step·L_C/2" if "L_C" in constants else "")
    conditions.append(compare(name, used, "<", 1))
    if P.rest and conditions[-1].holds:
        name = "τσ‖L‖²" if P.is_two_sided else "‖D^-½ (P + M − D) D^-½‖²"
        name += ", with what that leaves of each 1/step,"
        conditions.append(compare(name, margin(lipschitz).ratio().value ** 2, "<", 1))
    advice = ""
    if not conditions[-1].holds:
        factor = _longest(lambda factor: _is_definite(margin(lipschitz, factor)))
        advice = f"Multiply every step by {factor:.4g} to pass."
    return Certificate.of(_MORIN, conditions, constants=constants, advice=advice)


def _with_maps(rows: list[Row]) -> list[Row]:
    """Return the rows with declared linear operators as their maps, as a kernel holds them."""
    parts: list[tuple[list[Row], float]] = []
    for k, row in enumerate(rows):
        for (chain, source), c in row.items():
            own: Row = {(chain, source): 1.0}
            if isinstance(B := source.field, LinearOperator) and not chain:
                own = {(ch, source._replace(field=None)): a for ch, a in B.map.terms.items()}
            parts.append(([own if i == k else {} for i in range(len(rows))], c))
    return settled_sum(*parts) if parts else rows


def is_kernel(metric: Rows) -> bool:
    """Say whether a metric holds only maps and operators, and no generator or coupling."""
    return all(isinstance(field, MonotoneOperator) for field in fields_in(metric))
