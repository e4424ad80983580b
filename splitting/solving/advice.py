"""What a run that did not converge says about it. It names no cause that the problem rules out."""

import math

import numpy as np

from operators.foundation.bounds import Origin
from spaces.graph.routine import Author
from splitting.combinators.learning import Learning
from splitting.combinators.nonlinear.adaptive import Adaptive
from splitting.combinators.varying import Varying
from splitting.combinators.wrapper import layers
from splitting.iteration.state import State
from splitting.solving.gap.bound import Bracket
from splitting.stopping.audit import Doubt

NO_SOLUTION = {
    "infeasible": "No point meets all the constraints. Check their bounds and data, or replace "
    "one by a penalty such as `SquaredL2`.",
    "unbounded": "The objective falls without bound in a direction that no constraint limits. "
    "Check the signs of linear terms, or add a bound or a regulariser.",
}
_IF_MEASURED = (
    " If entries of x differ by orders of magnitude in their units, rescale them. If x keeps "
    "growing, there may be no minimiser."
)
_DOUBTS = {
    Doubt.CONSTRAINT: "a constraint is still missed, beside its own terms",
    Doubt.ENTRY: "an entry of x is still out of balance, beside its own terms",
    Doubt.VALUE: "the error in value may still be too large",
    Doubt.GAP: "the duality gap is still too large; write `inf` for a bound that is not meant",
    Doubt.UNITS: "some entries of x hardly move, although that would lower the value; change "
    "their units so that the objective is about as sensitive to each, or round off its sharpest "
    "bend",
}


def after_divergence(state: State) -> str:
    T, start = state.operator, "The iterates blew up or turned NaN"
    if not T.covered:
        return f"{start}. {T.certificate.advice or 'Take shorter steps.'}"
    for layer in layers(T):
        is_free = isinstance(layer, Learning) and layer.budget is None
        if is_free or (isinstance(layer, Varying) and not layer.was_covered(state.iterations)):
            return (
                f"{start} while the metric was still changing. Only the last metric is covered, "
                "so shorten the early steps."
            )
    is_declared = any(b.origin is Origin.DECLARED for b in T.certificate.constants.values())
    if is_declared or T.certificate.has_declarations or state.machine.author is not Author.LIBRARY:
        return (
            f"{start} although the steps are covered. Check any declared norms and constants, and "
            "what your own functions return."
        )
    return (
        f"{start} although the steps are covered, so they left the range of this precision. "
        "Rescale the data, or use float64."
    )


def at_limit(state: State, limit: str, tol: float, doubt: Doubt | None, *, drifts: bool) -> str:
    """`doubt` is what the audit of the last output found, if its norms were small enough for one."""
    more = f"Raise `{limit}`, or go on from this result."
    certificate = state.operator.cheapest_certificate
    if not certificate.covered and doubt is not Doubt.UNITS:
        failure = "".join(f" This fails: {text}." for text in certificate.failures[:1])
        return (
            f"No theorem says that this run converges.{failure} {certificate.advice}".rstrip()
            + f" If the residual is still falling, raise `{limit}`."
            + (_IF_MEASURED if any(isinstance(T, Adaptive) for T in layers(state.operator)) else "")
        )
    if certificate.has_declarations:
        more += " Test your own functions with `splitting.testing.check_function`."
    drifts = drifts and doubt is not Doubt.UNITS
    risks = " or ".join(state.risks())
    if drifts and risks:
        check = "constraints" if "infeasible" in state.risks() else "linear terms"
        return (
            f"The iterates are still growing, so the problem may be {risks}. "
            f"Check its {check}. If it has a solution, that is far away. {more}"
        )
    if drifts:
        if np.finfo(state.machine.spaces[0].dtype).bits < 64:
            more += " If it is only rounding that moves them, take offsets out of the data, or use float64."
        return f"The iterates are still growing: the least value may lie far away, or at infinity. {more}"
    if state.residual <= tol:
        return more
    cause = f"The residual is above tol = {tol:g}."
    if doubt is not None:
        cause = f"The answer cannot be confirmed to tol = {tol:g}: {_DOUBTS[doubt]}."
    stalled = f"the problem may be {risks}, or " if risks else ""
    return (
        f"{cause} {more} If the residual has stopped falling, {stalled}`tol` may be too small for "
        "this precision."
    )


def short_of_gap(limit: str, bracket: Bracket | None, gap_tol: float) -> str:
    """`bracket` is that of the latest check, if there was one."""
    more = f"Raise `{limit}`, or go on from this result."
    if bracket is None:
        return more
    if not math.isfinite(bracket.value):
        return (
            "x is outside the domain of a term, so its value and its gap are infinite. Add a "
            "constraint on x that keeps it inside, such as `NonNegative()` for `KL`, or stop by `tol`."
        )
    return (
        f"The gap is {bracket.share:.2g} of the value, above gap_tol = {gap_tol:g}. {more} If the "
        "gap has stopped falling, the least value may be zero, or `gap_tol` too small for this "
        "precision."
    )
