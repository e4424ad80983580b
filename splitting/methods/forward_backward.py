"""Methods for min f(x) + h(x) that alternate a gradient step on h with the prox of f."""

from operators import BlockMap, Function, MonotoneOperator
from spaces.array import gram_space
from spaces.arrays.inputs import BlocksLike
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import proximal_point
from splitting.methods import steps
from splitting.problems import parts
from splitting.problems.problem import Problem, ProblemLike, takes_one_problem


@takes_one_problem
def forward_backward(problem: ProblemLike, *, tau: BlocksLike | None = None) -> FixedPointOperator:
    """Forward–backward splitting for min f(x) + h(x): a gradient step on h, then the prox of f.

    Use it when h is smooth and f has a cheap prox. It converges if τL_h < 2, where L_h is the
    `smoothness` of h. Without h it is the proximal point method. A = ∂f, B = ∇h and P = 1/τ.

    Args:
        problem: An objective, or a `Problem`.
        tau: The step: a number, an array, or a tuple by block. By default 1/L_h.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A term lacks the prox or the gradient that its role needs.
        ValueError: A term g(Lx) fits into neither f nor h, or `tau` is not positive, or is left out
            although L_h is unknown.

    Examples:
        >>> import splitting as sp
        >>> T = sp.forward_backward(sp.SquaredL2([3.0, 2.0]) + sp.L1())
        >>> sp.solve(T).x.round(2)
        array([2., 1.])
    """
    return _step(problem, tau, "forward_backward")


@takes_one_problem
def fista(problem: ProblemLike, *, tau: BlocksLike | None = None) -> FixedPointOperator:
    """FISTA: forward–backward with Nesterov's inertia, for τL_h ≤ 1.

    The error in the objective's value is O(1/k²). Add `.restarted()` if it oscillates.

    Args:
        problem: An objective, or a `Problem`.
        tau: The step, by default 1/L_h.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: As in `forward_backward`.
        ValueError: As in `forward_backward`.

    Examples:
        >>> import splitting as sp
        >>> lasso = sp.LeastSquares([[2.0, 0.0], [0.0, 1.0]], [4.0, 0.5]) + sp.L1()
        >>> sp.solve(sp.fista(lasso)).x.round(2)
        array([1.75, 0.  ])
    """
    return _step(problem, tau, "fista").nesterov()


def _step(what: ProblemLike, tau: BlocksLike | None, name: str) -> FixedPointOperator:
    A, B = _two_terms(Problem.of(what, smooth=True), name)
    tau = steps.checked(tau, "tau")
    tau = 1 / (steps.constant_of(B, "h", gram_space(A.space)) or 1.0) if tau is None else tau
    return proximal_point(A, steps.reciprocal(tau), forward=B)


def _two_terms(problem: Problem, name: str) -> tuple[MonotoneOperator, MonotoneOperator]:
    """Return A and B, with g(Lx) as part of h if it is smooth, or else as f."""
    remedy = "Use `condat_vu` or `pd3o`, which take it by its prox"
    parts.refuse(problem, name, l="Use `condat_vu`")
    f, B = problem.f, parts.smooth(problem.h, "h", name)
    if isinstance(problem.L, BlockMap) and () not in problem.L.columns:
        parts.refuse(problem, name, g=f"It couples several unknowns. {remedy}")
    if problem.g is not None:
        term = parts.outer_term(problem)
        if term is not None and parts.operator_of(term).has_value:
            B = parts.operator_of(term) if problem.h is None else B + parts.operator_of(term)
        elif f is None and term is not None and parts.operator_of(term).has_resolvent:
            f = term
        elif isinstance(term, Function) and isinstance(f, Function) and (f + term).has_prox:
            f = f + term
        elif parts.operator_of(f).has_value and term and parts.operator_of(term).has_resolvent:
            f, B = term, B + parts.operator_of(f)
        else:
            parts.refuse(problem, name, g=f"It has no gradient. {remedy}")
    return parts.backward(f, "f", name), B
