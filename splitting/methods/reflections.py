"""Douglas–Rachford and Davis–Yin: the primal–dual metrics at L = I and σ = 1/τ, where P is singular."""

from spaces.array import gram_space
from spaces.arrays.inputs import BlocksLike
from splitting.iteration.base import FixedPointOperator
from splitting.methods import steps
from splitting.methods.primal_dual import chambolle_pock, pd3o
from splitting.problems import parts
from splitting.problems.problem import Problem, ProblemLike, takes_one_problem


@takes_one_problem
def douglas_rachford(problem: ProblemLike, *, tau: BlocksLike | None = None) -> FixedPointOperator:
    """Douglas–Rachford for min f(x) + g(x).

    Use it when both terms have cheap proxes. It converges for every step. P = [1/τ, −I; −I, τ].

    Args:
        problem: An objective, or a `Problem`.
        tau: The step, by default 1.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f has no prox, or g is not convex.
        ValueError: g(Lx) has no explicit prox, there is an `h` or an `l`, or `tau` is not positive.
    """
    problem = Problem.of(problem)
    parts.refuse(problem, "douglas_rachford", h="Use `davis_yin`", l="Use `condat_vu`")
    problem = _without_map(problem, "douglas_rachford", "`chambolle_pock` or `admm`")
    tau = 1.0 if tau is None else steps.checked(tau, "tau")
    return chambolle_pock(problem, tau=tau, sigma=steps.reciprocal(tau))


@takes_one_problem
def davis_yin(problem: ProblemLike, *, tau: BlocksLike | None = None) -> FixedPointOperator:
    """Davis–Yin for min f(x) + g(x) + h(x), with two proxes and a gradient.

    It is `pd3o` with L = I and σ = 1/τ, and converges if τL_h < 2.

    Args:
        problem: An objective, or a `Problem`.
        tau: The step, one number. By default 1/L_h.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f has no prox, h has no gradient, or g is not convex.
        ValueError: g(Lx) has no explicit prox, there is an `l`, or `tau` is not one positive number
            or cannot be chosen.
    """
    problem = Problem.of(problem, smooth=True)
    parts.refuse(problem, "davis_yin", l="Use `condat_vu`")
    problem = _without_map(problem, "davis_yin", "`pd3o`")
    B = parts.smooth(problem.h, "h", "davis_yin")
    tau = (
        1 / (steps.constant_of(B, "h", gram_space(problem.L.domain)) or 1.0) if tau is None else tau
    )
    tau = steps.checked_scalar(tau, "tau", "davis_yin")
    return pd3o(problem, tau=tau, sigma=steps.reciprocal(tau))


def _without_map(problem: Problem, name: str, instead: str) -> Problem:
    """Return the problem with L moved into g, which must then still have a prox."""
    parts.backward(problem.f, "f", name)
    if problem.g is None:
        return problem
    term = parts.outer_term(problem)
    if term is None or not parts.operator_of(term).has_resolvent:
        raise ValueError(
            f"{name} needs the prox of g(Lx), but for `g` = {problem.g!r} and `L` = {problem.L!r} "
            f"there is no explicit one. Use {instead}."
        )
    return Problem(problem.f, term, parts.identity_like(problem.L), problem.h, problem.l)
