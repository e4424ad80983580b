"""What a combinator says when the operator inside it is not averaged."""

import math

import attrs

from operators.inclusion.facts.positivity import EQUALITY
from splitting.certificates.certificate import Certificate
from splitting.certificates.primal_dual import TwoSides
from splitting.combinators.wrapper import Wrapper, is_averaged
from splitting.iteration.sweep import Sweep


def not_averaged(T: Wrapper, theorem: str) -> Certificate:
    """Return the failed certificate of a `theorem` that needs an averaged operator."""
    advice = "It needs an operator that is averaged in a symmetric metric. Use one or the other."
    certificate = T.extend(theorem, [is_averaged(T.inner.certificate)], advice=advice)
    sides = TwoSides.find(T.inner.inclusion) if isinstance(T.inner, Sweep) else None
    if sides is None or any(sides.inclusion.momentum):
        return certificate
    # The inner advice aims at the range of plain Chambolle–Pock, which is too wide here.
    s = sides.product(1.0).value
    changes = ["take θ = 1"] if sides.theta != 1 else []
    if s >= 1 - EQUALITY:
        changes.append(f"multiply both steps by {0.99 / math.sqrt(s):.4g}")
    if not changes:
        return certificate
    return attrs.evolve(certificate, advice=f"To make it averaged, {' and '.join(changes)}.")
