"""What is proved about an iteration, and why."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.display import as_html
from operators.inclusion.facts.positivity import EQUALITY
from operators.inclusion.table import Rows
from splitting.certificates.claims import CONVERGES, REACHES_FIXED_POINT, About, Claim, as_claims

_MOST_CONSTANTS = 8


class UncertifiedWarning(UserWarning):
    """No theorem that the library knows says that this run converges."""


class _Tested(NamedTuple):
    text: str
    holds: bool


class Condition(_Tested):
    """A hypothesis, with its numbers, and whether it holds. `origin` says how that is known."""

    origin = Origin.PROVED
    is_settled = False  # Sharper bounds on norms would not change it.


def compare(
    name: str, value: float, relation: str, limit: float, limit_name: str = ""
) -> Condition:
    """Test `value` against `limit` by <, ≤, > or ≥. Values within rounding count as equal."""
    slack = EQUALITY * abs(limit)
    holds = {
        "<": value < limit - slack,
        "≤": value <= limit + slack,
        ">": value > limit + slack,
        "≥": value >= limit - slack,
    }[relation]
    digits = 6 if abs(value - limit) <= slack or f"{value:.6g}" != f"{limit:.6g}" else 14
    right = f"{limit_name} = {limit:.{digits}g}" if limit_name else f"{limit:.{digits}g}"
    return Condition(f"{name} = {value:.{digits}g} {relation} {right}", bool(holds))


def known(fact: str, origin: Origin | None, obstacle: str = "") -> Condition:
    """Return the condition for a fact that is known in some way, or not known."""
    if origin is None:
        return Condition(f"{fact}: {obstacle}" if obstacle else fact, False)
    condition = Condition(f"{fact} ({origin})", True)
    condition.origin = origin
    return condition


@attrs.frozen(eq=False)
class Averaged:
    """T = (1 − α)I + αN with N nonexpansive in the norm of `metric`; α = 1 is nonexpansive.

    `metric` is None for the plain norm. It is only a seminorm unless `definite`.
    """

    alpha: float
    metric: Rows | None
    definite: bool
    has_forward: bool = False
    from_start: bool = True  # False if it holds only once a changing metric has settled.
    solves: bool = True  # False if a fixed point need not be a zero of any one operator.

    @property
    def convergence(self) -> Claim:
        """What a theorem about averaged operators can claim for this one."""
        return CONVERGES if self.solves else REACHES_FIXED_POINT


class CheckedProof(Protocol):
    """A Lyapunov function that was found by search."""

    @property
    def data(self) -> dict[str, Any]: ...

    def check(self) -> bool: ...

    def latex(self) -> str: ...

    def save(self, path: str | os.PathLike[str]) -> None: ...


@attrs.frozen(eq=False, repr=False)
class Certificate:
    """A theorem with its hypotheses tested. Get one as `T.certificate`, and print it.

    Attributes:
        covered: Whether the iterates provably converge.
        theorem: The name of the theorem that was tried.
        conditions: Each hypothesis, as a pair of its text and whether it holds.
        claims: What is proved, which may be something even when `covered` is false.
        constants: Each number that the test relied on, with its `value` and its `origin`: proved,
            declared by the user, or estimated with a margin.
        advice: What to change if it is not covered.
        contraction: A proved factor by which the distance to the solution shrinks per step in the
            long run, or None.
        notation: What the letters stand for.
        proof: The Lyapunov function, if `T.proved()` has found one.

    Examples:
        >>> import splitting as sp
        >>> T = sp.forward_backward(sp.SquaredL2([3.0, 2.0]) + sp.L1(), tau=2.5)
        >>> T.certificate.covered, len(T.certificate.failures)
        (False, 1)
    """

    covered: bool
    theorem: str
    conditions: tuple[Condition, ...] = attrs.field(default=(), converter=tuple[Condition, ...])
    claims: tuple[Claim, ...] = attrs.field(default=(), converter=as_claims)
    constants: dict[str, Bound] = attrs.field(factory=dict)
    advice: str = ""
    averaged: Averaged | None = None
    contraction: float | None = None
    notation: str = ""
    outermost: str = ""  # The theorem of the last combinator, without those that it rests on.
    proof: CheckedProof | None = None
    is_second_best: bool = False  # A theorem with stronger claims was tried, and failed.

    @staticmethod
    def of(
        theorem: str,
        conditions: Iterable[Condition],
        claims: Iterable[str] = (CONVERGES,),
        constants: dict[str, Bound] | None = None,
        advice: str = "",
    ) -> "Certificate":
        """Return a certificate that makes its `claims` if all `conditions` hold, and else advises."""
        tested = tuple(conditions)
        if all(condition.holds for condition in tested):
            return Certificate(True, theorem, tested, tuple(claims), constants or {})
        return Certificate(False, theorem, tested, (), constants or {}, advice)

    def claiming(self, claim: Claim, contraction: float | None = None) -> "Certificate":
        """Return the certificate with one more claim, and the better of the two contractions."""
        factors = [factor for factor in (self.contraction, contraction) if factor is not None]
        return attrs.evolve(
            self, claims=(*self.claims, claim), contraction=min(factors, default=None)
        )

    def claims_about(self, *subjects: About) -> tuple[Claim, ...]:
        """Return the claims on some subjects."""
        return tuple(claim for claim in self.claims if claim.about in subjects)

    @property
    def has_declarations(self) -> bool:
        """Whether a hypothesis is taken on the user's word."""
        return any(condition.origin is Origin.DECLARED for condition in self.conditions)

    @property
    def averagedness(self) -> float | None:
        """The α for which the operator is α-averaged in its metric, if that is known."""
        return self.averaged.alpha if self.averaged else None

    @property
    def failures(self) -> list[str]:
        """The hypotheses that do not hold."""
        return [condition.text for condition in self.conditions if not condition.holds]

    def __repr__(self) -> str:
        lines = [f"{'Covered' if self.covered else 'Not covered'}: {self.theorem}"]
        lines += [f"  {'holds' if holds else 'FAILS'}  {text}" for text, holds in self.conditions]
        lines += [
            f"  with   {name} = {bound.value:.6g} ({bound.origin})"
            for name, bound in list(self.constants.items())[:_MOST_CONSTANTS]
        ]
        if len(self.constants) > _MOST_CONSTANTS:
            origin = max(bound.origin for bound in self.constants.values())
            lines.append(
                f"  with   {len(self.constants) - _MOST_CONSTANTS} more ({origin} or better)"
            )
        if self.notation:
            lines.append(f"  where  {self.notation}")
        lines += [f"  so     {claim}" for claim in self.claims]
        if self.advice:
            lines.append(f"  {self.advice}")
        return "\n".join(lines)

    _repr_html_ = as_html


# Chosen steps use this fraction of the range that a theorem allows.
SAFETY = 0.98
