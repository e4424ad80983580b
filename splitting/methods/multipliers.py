"""Methods of multipliers, whose primal step minimises an augmented Lagrangian.

That step is a prox where L*L is a multiple of I, a linear solve where f is quadratic, and an
inner iteration otherwise.
"""

from numpy.typing import ArrayLike

from operators import BlockMetric, Linear, MonotoneOperator, block, linear
from operators.maps.base.linear_map import MapLike
from operators.maps.scalings import scaling
from spaces.arrays.inputs import BlocksLike, as_number, is_number
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import proximal_point
from splitting.methods import steps
from splitting.methods.primal_dual import chambolle_pock
from splitting.problems import parts
from splitting.problems.problem import Problem, ProblemLike, Summand, takes_one_problem


@takes_one_problem
def admm(
    problem: ProblemLike,
    *,
    sigma: BlocksLike | None = None,
    tau: BlocksLike | None = None,
    linearized: bool = False,
) -> FixedPointOperator:
    """ADMM for min f(x) + g(Lx).

    Use it when the x-step is cheap, as for a quadratic f and convolutions. It converges for every σ
    if that step has one solution. P = [σL*L, L*; L, 1/σ].

    Args:
        problem: An objective, or a `Problem`.
        sigma: The penalty, one number. By default 1/‖L‖.
        tau: A primal step. Giving one implies `linearized`.
        linearized: Put 1/τ in place of σL*L, so that the x-step is a prox. That is `chambolle_pock`
            with `dual_first`, and takes its steps.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f or g has no prox, or g is not convex.
        ValueError: f + h has no prox, there is an `l`, or a step is not positive.

    Examples:
        >>> import splitting as sp
        >>> objective = sp.SquaredL2([0.0, 0.0, 3.0]) + sp.L1() @ sp.Gradient(3)
        >>> sp.solve(sp.admm(objective, sigma=2.0)).x.round(2)
        array([0.5, 0.5, 2. ])
    """
    problem = Problem.of(problem)
    if linearized or tau is not None:
        return chambolle_pock(problem, tau=tau, sigma=sigma, dual_first=True)
    L = problem.L
    sigma = _penalty(sigma, 1 / steps.norm_of(L))
    A = parts.saddle_operator(_primal(problem, "admm"), parts.dual(problem, "admm"), problem)
    P = BlockMetric([[sigma * L.H @ L, L.H], [L, 1 / sigma]])
    return proximal_point(A, P, primal=0, dual=1, implicit=True)


@takes_one_problem
def augmented_lagrangian(
    problem: ProblemLike, *, sigma: BlocksLike | None = None, tau: BlocksLike | None = None
) -> FixedPointOperator:
    """The augmented Lagrangian method, for constraints Lx = b, that is `g = Point(b)`.

    It converges for every σ if its subproblem has one solution. P = diag(0, 1/σ).

    Args:
        problem: An objective, or a `Problem`.
        sigma: The penalty, one number. By default 1/‖L‖.
        tau: A primal step. It puts 1/τ in place of the 0 in P, which ensures one solution.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f or g has no prox, or g is not convex.
        ValueError: f + h has no prox, there is an `l`, or a step is not positive.
    """
    name, problem = "augmented_lagrangian", Problem.of(problem)
    F, G, L = _primal(problem, name), parts.dual(problem, name), problem.L
    proximal = 0 if tau is None else steps.reciprocal(steps.checked(tau, "tau"))
    # With y as block 0 it is y that is eliminated, which leaves L*L, not LL*, to solve with.
    P = BlockMetric([[1 / _penalty(sigma, 1 / steps.norm_of(L)), 0], [0, proximal]])
    return proximal_point(block([[G, -L], [L.H, F]]), P, primal=1, dual=0, implicit=True)


def two_block_admm(
    f: Summand | None,
    g: Summand | None,
    A: MapLike,
    B: MapLike,
    c: ArrayLike = 0.0,
    *,
    sigma: BlocksLike | None = None,
) -> FixedPointOperator:
    """ADMM for min f(u) + g(v) subject to Au + Bv = c.

    On (y, u, v), P = [1/σ, 0, B; 0, 0, 0; B*, 0, σB*B], and the updates come in the order u, y, v.

    Args:
        f: The term of u, or None.
        g: The term of v, or None.
        A: A linear map, or a number.
        B: A linear map, or a number.
        c: The right-hand side.
        sigma: The penalty, one number. By default 1 over the larger of ‖A‖ and ‖B‖.

    Returns:
        The method, to pass to `solve`. The result's `x` is (u, v), and `y` the multiplier.

    Raises:
        TypeError: `f` or `g` has no prox.
        ValueError: The shapes disagree, or `sigma` is not positive.
    """
    A, B = (scaling(M, n) if is_number(M) else linear(M) for M, n in ((A, "A"), (B, "B")))
    F, G = (parts.backward(term, n, "two_block_admm") for term, n in ((f, "f"), (g, "g")))
    sigma = _penalty(sigma, 1 / max(steps.norm_of(A), steps.norm_of(B)))
    operator = block([[Linear(c).gradient, -A, -B], [A.H, F, 0], [B.H, 0, G]])
    P = BlockMetric([[1 / sigma, 0, B], [0, 0, 0], [B.H, 0, sigma * B.H @ B]])
    return proximal_point(operator, P, primal=(1, 2), dual=0, implicit=True)


def _penalty(sigma: BlocksLike | None, default: float) -> float:
    return default if sigma is None else as_number(sigma, "sigma", above=0)


def _primal(problem: Problem, name: str) -> MonotoneOperator:
    """Return ∂f + ∇h, which the x-step takes together."""
    parts.refuse(problem, name, l="Use `condat_vu`")
    F = parts.backward(problem.f, "f", name)
    if problem.h is None:
        return F
    both = F + parts.operator_of(problem.h)
    if not both.has_resolvent:
        parts.refuse(problem, name, h="f + h has no prox, so use `condat_vu` or `pd3o`")
    return both
