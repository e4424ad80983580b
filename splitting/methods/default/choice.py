"""Chooses a method from the structure of a problem, and builds it from the public combinators."""

import functools

import attrs
import numpy as np

from operators import Function
from operators.foundation.data import Sizes
from operators.inclusion.facts.monotonicity import forward_constants
from operators.inclusion.inference import UnknownShape
from operators.manifolds.objective import GeodesicObjective
from spaces.arrays.inputs import BlocksLike
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate
from splitting.combinators.scaling import Scaling
from splitting.combinators.wrapper import Annotation
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Signature
from splitting.iteration.sweep import Sweep
from splitting.methods.bregman import nonlinear_method, with_measured_steps
from splitting.methods.default.equilibrate import entry_steps
from splitting.methods.default.factorised import factorised_method
from splitting.methods.default.folded import Folded, unitary_term
from splitting.methods.default.sizes import typical_sizes
from splitting.methods.forward_backward import forward_backward
from splitting.methods.manifolds.primal_dual import riemannian_chambolle_pock
from splitting.methods.primal_dual import condat_vu, malitsky_tam
from splitting.problems.objective import Assignment, assign, with_weights
from splitting.problems.problem import Problem, ProblemLike, from_assignment
from splitting.problems.saddle import SaddleProblem

# A lone prox begins with this many times the step that would reach across the data.
_LONG_STEP = 10
# Its step then doubles, this often in all, at first slowly so that an easy problem ends early.
_DOUBLINGS, _STEPS_PER_DOUBLING = 40, 4
_WHY_FACTORISED = (
    "ADMM's metric with steps per entry, because its matrix is cheap to factorise",
    "reflected Halpern steps, with restarts that adapt every penalty",
)
_MOST_REASONS = 8


@built_in
@attrs.frozen(eq=False, repr=False)
class Chosen(Annotation):
    """A method together with the reasons for which it was chosen."""

    reasons: tuple[str, ...]

    def certify(self) -> Certificate:
        return self.inner.certificate

    def signature(self) -> Signature:
        return Signature("chosen")

    def rule(self) -> str:
        return "\n".join(["Chosen as follows:", *(f"  {reason}" for reason in self.reasons)])


def default_method(what: ProblemLike | SaddleProblem | GeodesicObjective) -> FixedPointOperator:
    """Return the method that `solve` would choose.

    Args:
        what: An objective, a `Problem` or a `SaddleProblem`.

    Returns:
        The method. Its `explain()` gives the reasons for the choice.

    Raises:
        TypeError: `what` is none of these, or a term has neither a gradient nor a usable prox.
        ValueError: The terms disagree on the shape or the number of the unknowns.
    """
    if isinstance(what, GeodesicObjective):
        reason = "Chambolle–Pock with a moving base, because the unknown lies on a manifold"
        return Chosen(riemannian_chambolle_pock(what), (reason,))
    if (nonlinear := nonlinear_method(what)) is not None:
        reason = "a method for any smooth map or coupling, whose steps follow the run"
        return Chosen(nonlinear, (reason,))
    assert not isinstance(what, SaddleProblem)
    problem, roles = (what, Assignment({})) if isinstance(what, Problem) else _split(what)
    plain = _unit_sweep(problem, 1.0, 1.0)
    if (factorised := _factorised(plain)) is not None:
        return Chosen(factorised, (*_reasons(roles), *_WHY_FACTORISED))
    if isinstance(what, Function) and (simpler := with_weights(what)) is not what:
        problem, roles = _split(simpler)
        plain = _unit_sweep(problem, 1.0, 1.0)
    if problem.h is not None and forward_constants(plain.inclusion) is None:
        T, why = _without_cocoercivity(problem)
    elif problem.g is None:
        T, why = _without_dual(problem, plain)
    elif (k := unitary_term(roles)) is not None:
        T, why = _folded(roles, k, plain)
    else:
        T, why = _primal_dual(problem, plain)
    return Chosen(T, (*_reasons(roles), *why))


def _split(objective: ProblemLike) -> tuple[Problem, Assignment]:
    # Without convexity, gradient steps are the more reliable.
    roles = assign(objective, smooth=_is_nonconvex(objective), solves=True)
    return from_assignment(roles), roles


def _reasons(roles: Assignment) -> list[str]:
    reasons = [f"{term!r}: {reason}" for term, reason in roles.reasons[:_MOST_REASONS]]
    if len(roles.reasons) > _MOST_REASONS:
        reasons.append(f"{len(roles.reasons) - _MOST_REASONS} more terms by the same rules")
    return reasons


def _is_nonconvex(term: object) -> bool:
    return isinstance(term, Function) and not term.convex


def _factorised(plain: Sweep) -> FixedPointOperator | None:
    if not all(space.is_entrywise for space in plain.special_spaces.values()):
        return None
    try:
        return factorised_method(plain)
    except UnknownShape:
        return None


def _unit_sweep(problem: Problem, tau: BlocksLike | None, sigma: BlocksLike | None) -> Sweep:
    alone = problem.g is None
    T = forward_backward(problem, tau=tau) if alone else condat_vu(problem, tau=tau, sigma=sigma)
    assert isinstance(T, Sweep)
    return T


def _without_cocoercivity(problem: Problem) -> tuple[FixedPointOperator, list[str]]:
    if isinstance(problem.h, Function) and problem.h.smoothness_bound is None:
        why = "steps that follow the curvature, because the smooth part has no known constant"
        return with_measured_steps(problem), [why]
    if not _is_nonconvex(problem.h):
        return malitsky_tam(problem), ["Malitsky–Tam, because the smooth part is not cocoercive"]
    method = forward_backward if problem.g is None else condat_vu
    return method(problem), ["plain forward–backward steps, because the smooth part is not convex"]


def _without_dual(problem: Problem, plain: Sweep) -> tuple[FixedPointOperator, list[str]]:
    constants = forward_constants(plain.inclusion) or []
    if not any(bound.value for bound in constants):
        return _proximal_steps(problem, plain), [
            "proximal point steps, because all terms share one prox"
        ]
    T = forward_backward(problem)
    accelerated = T.nesterov()
    if accelerated.covered:
        return accelerated.restarted(), ["FISTA with restarts, because no term has to be dualised"]
    return T, ["forward–backward steps, because no theorem covers inertia here"]


def _proximal_steps(problem: Problem, plain: Sweep) -> FixedPointOperator:
    """Take ever longer steps, since the data show only how stiff the stiffest entries are."""
    if not plain.covered:
        return plain
    try:
        spaces = plain.spaces([None] * plain.roles.count)
        sizes = typical_sizes(plain.inclusion, spaces)
    except UnknownShape:
        spaces, sizes = [], [Sizes()]
    slope, pace, doublings = max(size.value for size in sizes), 1, _DOUBLINGS
    if all(size.argument and size.value for size in sizes):
        first = _LONG_STEP * max(size.argument / size.value for size in sizes)
        pace, doublings = _STEPS_PER_DOUBLING, np.finfo(spaces[0].dtype).nmant * 3 // 4
    else:
        first, doublings = (1 / slope, doublings) if slope else (1.0, doublings // 2)
    T = forward_backward(problem, tau=first)
    return T.varying(functools.partial(_halved, 1 / first, pace), until=pace * doublings)


def _halved(metric: float, pace: int, step: int) -> float:
    return metric * 0.5 ** (step // pace)


def _folded(roles: Assignment, k: int, plain: Sweep) -> tuple[FixedPointOperator, list[str]]:
    term, others = roles.dual[k], roles.dual[:k] + roles.dual[k + 1 :]
    problem = from_assignment(attrs.evolve(roles, proximal={(): term.on_unknown}, dual=others))
    T, why = _primal_dual(problem, _unit_sweep(problem, 1.0, 1.0))
    reason = f"{term!r} goes by its prox all the same, because its map is unitary"
    return Folded(T, plain, plain.roles.dual[(k,)], term.map), [reason, *why]


def _primal_dual(problem: Problem, plain: Sweep) -> tuple[FixedPointOperator, list[str]]:
    why = ["a primal–dual sweep whose first steps follow the sizes of the data"]
    sweep, sizes = plain, [1.0] * plain.roles.count
    try:
        spaces = plain.spaces([None] * plain.roles.count)
    except UnknownShape:
        pass  # With no data there are no sizes, and the restarts will find them.
    else:
        sizes = [size.argument or 1.0 for size in typical_sizes(plain.inclusion, spaces)]
        steps = entry_steps(plain, spaces, sizes)
        if steps is not None:
            sweep = _unit_sweep(problem, *plain.roles.pack(steps))
            why.append(
                "steps per entry, because the rows or columns of a map differ widely in size"
            )
    T = sweep.with_inclusion(Scaling.of(sweep.inclusion).at(sizes))
    alpha = T.certificate.averagedness
    if alpha is None:
        return T, [*why, "constant steps, because no theorem covers this problem"]
    why.append("reflected Halpern steps, with restarts that rebalance the blocks")
    if any(T.inclusion.forward):  # Balancing begins with steps of its own, which may allow less.
        first = sweep.with_inclusion(Scaling.of(T.inclusion).first).certificate.averagedness
        alpha = max(alpha, first or alpha)
    return T.halpern(1 / alpha).balanced(), why
