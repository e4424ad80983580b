"""Methods whose sweep is followed by a correction, because P is not symmetric or not linear."""

import math

from operators import BlockMetric, MonotoneOperator, block
from operators.inclusion.facts.kernels import scaled_lipschitz
from operators.inclusion.facts.monotonicity import linear_part
from operators.inclusion.facts.positivity import Split
from operators.inclusion.table import Inclusion
from operators.monotone.calculus import Sum
from spaces.arrays.inputs import BlocksLike
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import proximal_point
from splitting.methods import steps
from splitting.methods.steps import checked, reciprocal
from splitting.problems import parts
from splitting.problems.problem import Problem, ProblemLike, takes_one_problem

# At τ·Lip B = 1 a rotation is no longer damped at all, so the default keeps its distance.
_SHARE = 0.9
# With no step given and no constant known, backtracking starts at 1 and may go as far as this.
_STRETCH = 1e12


@takes_one_problem
def tseng(problem: ProblemLike, *, tau: BlocksLike | None = None) -> FixedPointOperator:
    """Tseng's forward–backward–forward method for 0 ∈ f(x) + h(x) + L*g(Lx).

    Use it when h is a monotone operator that is not cocoercive, as in a game. It is P = 1/τ − B
    with the fixed correction. B is h or, with a `g`, (h + L*y, ∇l* − Lx), which is the method of
    Combettes and Pesquet. It converges if τ·Lip B < 1, and backtracks if no constant is known.

    Args:
        problem: An objective, or a `Problem`.
        tau: The step, by default 0.9/Lip B. With a `g` it may be a pair, for x and y.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A term lacks the prox or the gradient that its role needs.
        ValueError: `tau` is not positive.
    """
    name, problem = "tseng", parts.with_parallel_sum(Problem.of(problem, smooth=True))
    A, B = parts.backward(problem.f, "f", name), parts.smooth(problem.h, "h", name)
    primal = dual = None
    if problem.g is not None:
        A = block([[A, 0], [0, parts.dual(problem, name)]])
        B = block([[B, problem.L.H], [-problem.L, parts.smoothing(problem, name)]])
        primal, dual = 0, 1

    tau, stretch = checked(tau, "tau"), 1.0
    if tau is None and math.isinf(lipschitz := _lipschitz(A, B)):
        tau, stretch = 1.0, _STRETCH
    elif tau is None:
        tau = _SHARE / (lipschitz or 1.0)
    T = proximal_point(Sum((A, B)), reciprocal(tau) - B, primal=primal, dual=dual)
    return T.corrected(fixed=True, stretch=stretch)


def _lipschitz(A: MonotoneOperator, B: MonotoneOperator) -> float:
    """Return a Lipschitz constant of B on the blocks of A, or ∞."""
    inclusion = Inclusion.of(A, 1.0, forward=B)
    unit = Split.of(inclusion, linear_part(inclusion.metric))
    return scaled_lipschitz(inclusion.forward, unit, unit, math.inf).value


@takes_one_problem
def afba(
    problem: ProblemLike, *, tau: BlocksLike | None = None, sigma: BlocksLike | None = None
) -> FixedPointOperator:
    """Asymmetric forward–backward–adjoint splitting for min f(x) + h(x) + (g □ l)(Lx).

    It costs what `condat_vu` costs, with longer steps: τL_h < 2 and τσ‖L‖² + σL_l*/2 < 1. P = [1/τ,
    −L*; 0, 1/σ], B = (∇h, ∇l*), and the fixed correction is x⁺ − τL*(y⁺ − y).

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
    name, problem = "afba", parts.with_parallel_sum(Problem.of(problem, smooth=True))
    A, B = parts.with_forward_part(problem, name)
    L, tau, sigma = problem.L, checked(tau, "tau"), checked(sigma, "sigma")
    if tau is None or sigma is None:
        L_h, L_l = steps.constant_of(B[0], "h", L.domain), steps.constant_of(B[1], "l", L.codomain)
        if tau is None and L_h:
            longest = (
                math.inf if sigma is None else steps.primal_dual_steps(None, sigma, L, L_l=L_l)[0]
            )
            tau = min(1 / L_h, longest)
        tau, sigma = steps.primal_dual_steps(tau, sigma, L, L_l=L_l)
    P = BlockMetric([[reciprocal(tau), -L.H], [0, reciprocal(sigma)]])
    return proximal_point(A, P, forward=B, primal=0, dual=1).corrected(fixed=True)
