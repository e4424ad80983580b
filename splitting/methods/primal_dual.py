"""Primal–dual methods for min f(x) + h(x) + g(Lx), which never invert L."""

import math
from typing import Any

from operators import BlockMetric, block
from operators.monotone.base import MonotoneOperator
from spaces.array import gram_space
from spaces.arrays.inputs import BlocksLike, as_number
from splitting.certificates.certificate import SAFETY
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import proximal_point
from splitting.methods import steps
from splitting.methods.steps import checked, reciprocal
from splitting.problems import parts
from splitting.problems.problem import Problem, ProblemLike, takes_one_problem

_NEEDS_FORWARD = "Use `condat_vu`, which takes a forward step for it"


@takes_one_problem
def chambolle_pock(
    problem: ProblemLike,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    theta: float = 1.0,
    dual_first: bool = False,
) -> FixedPointOperator:
    """Chambolle–Pock for min f(x) + g(Lx).

    Use it when f and g have cheap proxes and L is costly to invert. It converges if θ > ½ and
    τσ‖L‖² < 4/(1 + 2θ). Its metric is P = [1/τ, −L*; −θL, 1/σ].

    Args:
        problem: An objective, or a `Problem`.
        tau: The primal step: a number, an array, or a tuple by block. Chosen if left out.
        sigma: The dual step, given or chosen in the same way.
        theta: How far the side that is updated first is extrapolated.
        dual_first: Update y before x.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f or g has no prox, or g is not convex.
        ValueError: The problem has an `h` or an `l`, or a step is not positive.

    Examples:
        >>> import splitting as sp
        >>> objective = sp.SquaredL2([0.0, 0.0, 3.0]) + sp.L1() @ sp.Gradient(3)
        >>> T = sp.chambolle_pock(objective, tau=0.5)
        >>> T.covered
        True
        >>> sp.solve(T).x.round(2)
        array([0.5, 0.5, 2. ])
    """
    name, problem, theta = "chambolle_pock", Problem.of(problem), as_number(theta, "theta")
    parts.refuse(problem, name, h=_NEEDS_FORWARD, l=_NEEDS_FORWARD)
    A = parts.saddle_operator(
        parts.backward(problem.f, "f", name), parts.dual(problem, name), problem
    )
    L = problem.L
    # Below θ = 1.5 the theorem allows τσ‖L‖² > 1, but the step is then not averaged.
    product = 4 / (1 + 2 * max(theta, 1.5))
    tau, sigma = steps.primal_dual_steps(checked(tau, "tau"), checked(sigma, "sigma"), L, product)
    # One off-diagonal block of P cancels that of A, so one side is found first and the other follows.
    upper, lower = (theta * L.H, L) if dual_first else (-L.H, -theta * L)
    P = BlockMetric([[reciprocal(tau), upper], [lower, reciprocal(sigma)]])
    return proximal_point(A, P, primal=0, dual=1)


@takes_one_problem
def accelerated_chambolle_pock(
    problem: ProblemLike,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    side: str | None = None,
) -> FixedPointOperator:
    """Chambolle–Pock with steps that use the strong convexity of f, of g*, or of both.

    Args:
        problem: An objective, or a `Problem`.
        tau: The first primal step. Chosen if left out.
        sigma: The first dual step. Chosen if left out.
        side: What is strongly convex, as in `FixedPointOperator.accelerated`. With "primal" or
            "dual" that side's squared error is O(1/k²). With "both" the rate is linear, for steps
            that follow from the moduli. By default the functions' moduli decide.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: That side is not strongly convex, or as in `chambolle_pock`.
        ValueError: `side` is unknown, or as in `chambolle_pock`.
    """
    return chambolle_pock(problem, tau=tau, sigma=sigma).accelerated(side)


@takes_one_problem
def condat_vu(
    problem: ProblemLike, *, tau: BlocksLike | None = None, sigma: BlocksLike | None = None
) -> FixedPointOperator:
    """Condat–Vũ for min f(x) + h(x) + (g □ l)(Lx).

    Use it when h has a cheap gradient but no cheap prox. It converges if τσ‖L‖² + τL_h/2 < 1; with
    `l`, if τσ‖L‖² < (1 − τL_h/2)(1 − σL_l*/2). P = [1/τ, −L*; −L, 1/σ] and B = (∇h, ∇l*).

    Args:
        problem: An objective, or a `Problem`.
        tau: The primal step: a number, an array, or a tuple by block. Chosen if left out.
        sigma: The dual step, given or chosen in the same way.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A term lacks the prox or the gradient that its role needs.
        ValueError: A step is not positive, or is left out although L_h is unknown.
    """
    name, problem = "condat_vu", parts.with_parallel_sum(Problem.of(problem, smooth=True))
    A, B = parts.with_forward_part(problem, name)
    L, tau, sigma = problem.L, checked(tau, "tau"), checked(sigma, "sigma")
    if tau is None or sigma is None:
        constants = steps.constant_of(B[0], "h", L.domain), steps.constant_of(B[1], "l", L.codomain)
        tau, sigma = steps.primal_dual_steps(tau, sigma, L, 1.0, *constants)
    P = BlockMetric([[reciprocal(tau), -L.H], [-L, reciprocal(sigma)]])
    return proximal_point(A, P, forward=B, primal=0, dual=1)


@takes_one_problem
def papc(
    problem: ProblemLike, *, tau: BlocksLike | None = None, sigma: BlocksLike | None = None
) -> FixedPointOperator:
    """PAPC for min h(x) + g(Lx).

    Use it when there is no f: its steps are longer than Condat–Vũ's, τL_h < 2 and τσ‖L‖² ≤ 1. P =
    diag(1/τ, 1/σ − τLL*) and B = (∇h, 0).

    Args:
        problem: An objective, or a `Problem`. A smooth f is added to h.
        tau: The primal step, one number. Chosen if left out.
        sigma: The dual step: a number, an array, or a tuple by block. Chosen if left out.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A term lacks the prox or the gradient that its role needs.
        ValueError: There is an `l` or an f without a gradient, `tau` is not one number, or a step
            is not positive or cannot be chosen.
    """
    name, problem = "papc", Problem.of(problem, smooth=True)
    parts.refuse(problem, name, l=_NEEDS_FORWARD)
    if not parts.operator_of(problem.f).has_value:
        parts.refuse(problem, name, f="It has no gradient, so use `pd3o` or `condat_vu`")
    B = parts.smooth(problem.h, "h", name)
    B = B if problem.f is None else B + parts.operator_of(problem.f)
    A = parts.saddle_operator(parts.operator_of(None), parts.dual(problem, name), problem)
    L = problem.L
    tau, sigma = _separate_steps(tau, sigma, problem, B, name)
    P = BlockMetric([[1 / tau, 0], [0, steps.as_map(reciprocal(sigma)) - tau * L @ L.H]])
    return proximal_point(A, P, forward=(B, None), primal=0, dual=1)


@takes_one_problem
def pd3o(
    problem: ProblemLike, *, tau: BlocksLike | None = None, sigma: BlocksLike | None = None
) -> FixedPointOperator:
    """PD3O for min f(x) + h(x) + g(Lx).

    It costs what Condat–Vũ costs and allows longer steps, τL_h < 2 and τσ‖L‖² ≤ 1. With a third
    block w = ∇h(x), its metric is P = [1/τ, −L*, −I; −L, 1/σ, τL; 0, 0, 0].

    Args:
        problem: An objective, or a `Problem`.
        tau: The primal step, one number. Chosen if left out.
        sigma: The dual step: a number, an array, or a tuple by block. Chosen if left out.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A term lacks the prox or the gradient that its role needs.
        ValueError: There is an `l`, `tau` is not one number, or a step is not positive or cannot be
            chosen.
    """
    name, problem = "pd3o", Problem.of(problem, smooth=True)
    parts.refuse(problem, name, l=_NEEDS_FORWARD)
    F, G, L = parts.backward(problem.f, "f", name), parts.dual(problem, name), problem.L
    B = parts.smooth(problem.h, "h", name)
    tau, sigma = _separate_steps(tau, sigma, problem, B, name)
    A = block([[F, L.H, 1], [-L, G, 0], [-1, 0, B.inverse]])
    P = BlockMetric([[1 / tau, -L.H, -1], [-L, reciprocal(sigma), tau * L], [0, 0, 0]])
    return proximal_point(A, P, primal=0, dual=1)


@takes_one_problem
def malitsky_tam(
    problem: ProblemLike, *, tau: BlocksLike | None = None, sigma: BlocksLike | None = None
) -> FixedPointOperator:
    """Malitsky–Tam's forward–reflected–backward method for 0 ∈ f(x) + h(x) + L*g(Lx).

    Use it when h is a monotone operator that is Lipschitz but not cocoercive. P = diag(1/τ, 1/σ),
    and the forward part is 2Cz − Cz⁻ with C = (∇h + L*y, −Lx). It converges if Lip(P^-½ C P^-½) <
    ½, which for h = 0 is τσ‖L‖² < ¼.

    Args:
        problem: An objective, or a `Problem`.
        tau: The primal step: a number, an array, or a tuple by block. Chosen if left out.
        sigma: The dual step, given or chosen in the same way.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A term lacks the prox or the gradient that its role needs.
        ValueError: A step is not positive, or is left out although h has no Lipschitz constant.
    """
    name, problem = "malitsky_tam", parts.with_parallel_sum(Problem.of(problem, smooth=True))
    F, B = parts.backward(problem.f, "f", name), parts.smooth(problem.h, "h", name)
    tau, sigma, L = checked(tau, "tau"), checked(sigma, "sigma"), problem.L
    if problem.g is None:
        if tau is None:
            tau = (
                SAFETY / 2 / (steps.constant_of(B, "h", gram_space(F.space), lipschitz=True) or 1.0)
            )
        return proximal_point(F, reciprocal(tau), forward=B, momentum=B)
    D = parts.smoothing(problem, name)
    if tau is None or sigma is None:
        # The test is Condat–Vũ's with ‖L‖ doubled and the Lipschitz constants times four.
        L_h = 4 * steps.constant_of(B, "h", L.domain, lipschitz=True)
        L_l = 4 * steps.constant_of(D, "l", L.codomain, lipschitz=True)
        tau, sigma = steps.primal_dual_steps(tau, sigma, L, 0.25, L_h, L_l)
    A = block([[F, 0], [0, parts.dual(problem, name)]])
    C = block([[B, L.H], [-L, D]])
    P = BlockMetric([[reciprocal(tau), 0], [0, reciprocal(sigma)]])
    return proximal_point(A, P, forward=C, momentum=C, primal=0, dual=1)


def _separate_steps(
    tau: BlocksLike | None,
    sigma: BlocksLike | None,
    problem: Problem,
    B: MonotoneOperator,
    name: str,
) -> tuple[Any, Any]:
    """Fill in steps with τL_h ≤ 1 and τσ‖L‖² just below 1."""
    tau, sigma = steps.checked_scalar(tau, "tau", name), checked(sigma, "sigma")
    if tau is None:
        L_h = steps.constant_of(B, "h", problem.L.domain)
        if sigma is None and L_h:
            tau = 1 / L_h
        else:
            tau = min(
                steps.primal_dual_steps(None, sigma, problem.L)[0], 1 / L_h if L_h else math.inf
            )
    return steps.primal_dual_steps(tau, sigma, problem.L)
