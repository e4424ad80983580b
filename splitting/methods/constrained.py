"""The linearised ADMM for min f(u) + g(v) subject to a smooth constraint E(u, v) = 0."""

import contextlib
import functools
from collections.abc import Sequence

from numpy.typing import ArrayLike

from operators import BlockMap, BlockMetric, Linear, LinearMap, MonotoneOperator, block, linear
from operators.couplings.constraint import UNKNOWNS, Constraint
from operators.couplings.nonlinear import NonlinearMap
from operators.maps.base import Combination
from operators.maps.base.linear_map import MapLike
from operators.maps.wrap import is_operator
from operators.metrics.base import MapMetric
from spaces.arrays.inputs import as_number, is_number
from splitting.certificates.certificate import SAFETY
from splitting.combinators.nonlinear.descent import BlockBacktracking
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import Sweep, proximal_point
from splitting.methods.penalty import Unknown, linearised, penalty
from splitting.methods.saddle_metric import SaddleOperator
from splitting.problems import parts
from splitting.problems.problem import Summand


def nonlinear_admm(
    f: Summand | None,
    g: Summand | None,
    E: NonlinearMap | MapLike,
    c: ArrayLike = 0.0,
    *,
    tau: float | None = None,
    rho: float | None = None,
    sigma: float | None = None,
) -> FixedPointOperator:
    """ADMM for min f(u) + g(v) subject to E(u, v) = c.

    u and then v take one proximal gradient step on the augmented Lagrangian. For an affine E it
    converges if τσ‖E_u‖² < 1 and ρσ‖E_v‖² ≤ 1. For any other it has no theorem, and `tau` and
    `rho`, if left out, backtrack. Steps that are left out follow the data's units.

    Args:
        f: The term of u, or None.
        g: The term of v, or None.
        E: A linear map of two `unknowns`, a `NonlinearMap` after one, or a `NonlinearMap` whose
            functions take the pair (u, v) and whose adjoint returns a pair.
        c: The right-hand side.
        tau: The step of u.
        rho: The step of v.
        sigma: The penalty.

    Returns:
        The method, to pass to `solve`. The result's `x` is (u, v), and `y` the multiplier.

    Raises:
        TypeError: `f` or `g` has no prox, or `E` is a plain function.
        ValueError: A linear `E` does not take two unknowns to one array, or a step is not positive.

    Examples:
        >>> import splitting as sp
        >>> u, v = sp.unknowns(1, 1)
        >>> T = sp.nonlinear_admm(sp.SquaredL2([3.0]), sp.SquaredL2(), u - 2 * v)
        >>> [part.round(2) for part in sp.solve(T).x]
        [array([2.4]), array([1.2])]
    """
    F, G = (parts.backward(term, n, "nonlinear_admm") for term, n in ((f, "f"), (g, "g")))
    given = [
        None if step is None else as_number(step, name, above=0)
        for step, name in ((tau, "tau"), (rho, "rho"), (sigma, "sigma"))
    ]
    offset = None if is_number(c) and c == 0 else Linear(c).gradient
    if isinstance(E, NonlinearMap):
        constraint = Constraint(E, offset)
        method = functools.partial(_nonlinear, F, G, constraint)
        bounds = constraint.norms
        norms = None if bounds is None else [bound.value for bound in bounds]
        are_steps_known = None not in given[:2] or (constraint.is_affine and norms is not None)
    else:
        M, N = _columns(E)
        method = functools.partial(_affine, F, G, M, N, offset)
        norms, are_steps_known = [M.norm_bound().value, N.norm_bound().value], True
    suggested = None
    if None in given:
        # Only a start may tell the shapes, or E may refuse a guessed point. A run shows true faults.
        with contextlib.suppress(ValueError, ArithmeticError, RuntimeError, AssertionError):
            u, v, dual = method(1.0, 1.0, 1.0).spaces([None] * 3)
            unknowns = Unknown(F, u), Unknown(G, v)
            if norms is None:
                norms, reach = linearised(constraint, unknowns, dual)
            else:
                reach = 0.0 if offset is None else offset.sizes(dual.shape).value
            suggested = penalty(unknowns, norms, reach)
    T = method(*_steps(given, norms or [1.0, 1.0], suggested))
    assert isinstance(T, Sweep)
    return T if are_steps_known else BlockBacktracking(T)


def _nonlinear(
    F: MonotoneOperator, G: MonotoneOperator, E: Constraint, tau: float, rho: float, sigma: float
) -> FixedPointOperator:
    own = block([[block([[F, 0], [0, G]]), 0], [0, E.offset or 0]])
    A = SaddleOperator([*own.pieces(), *E.pieces(sigma)])
    P = (1 / tau, 1 / rho), 1 / sigma
    return proximal_point(A, P, primal=0, dual=1, names=(("u", "v"), "y"))


def _affine(
    F: MonotoneOperator,
    G: MonotoneOperator,
    M: LinearMap,
    N: LinearMap,
    offset: MonotoneOperator | None,
    tau: float,
    rho: float,
    sigma: float,
) -> FixedPointOperator:
    A = block([[F, 0, M.H], [0, G, N.H], [-M, -N, offset or 0]])
    # Once y⁺ is eliminated, the terms with σ cancel u⁺ and v⁺ in the row of u, and v⁺ in that of v.
    # A long step makes a diagonal block negative, which is for the certificate to object to.
    first, second = (MapMetric(1 / step - sigma * L.H @ L) for step, L in ((tau, M), (rho, N)))
    P = BlockMetric([[first, -sigma * M.H @ N, 0], [0, second, 0], [0, 0, 1 / sigma]])
    return proximal_point(A, P, primal=(0, 1), dual=2, names=("u", "v", "y"))


def _columns(E: MapLike) -> list[LinearMap]:
    """Return M and N with E(u, v) = Mu + Nv."""
    if callable(E) and not is_operator(E):
        raise TypeError(
            "`E` is a plain function. Give its value and the adjoint of its derivative to "
            "`NonlinearMap`."
        )
    L = linear(E)
    if not isinstance(L, BlockMap) or tuple(L.columns) != UNKNOWNS or () not in L.rows:
        raise ValueError(
            f"`E` is {L!r}, but it must take two unknowns to one array. Write `M @ u + N @ v` with "
            "`u, v = unknowns(...)`, or `BlockMap([[M, N]])`."
        )
    zeros = (Combination({}, L.columns[path], L.rows[()]) for path in UNKNOWNS)
    return [L.entries.get(((), path), zero) for path, zero in zip(UNKNOWNS, zeros, strict=True)]


def _steps(
    given: Sequence[float | None], norms: Sequence[float], suggested: float | None
) -> tuple[float, float, float]:
    """Fill in τ, ρ and σ, with τσ‖E_u‖² and ρσ‖E_v‖² just below 1."""
    tau, rho, sigma = given
    squares = [norm**2 or 1.0 for norm in norms]
    if sigma is None:
        limits = [SAFETY / (t * s) for t, s in zip((tau, rho), squares, strict=True) if t]
        sigma = min(limits, default=suggested or max(squares) ** -0.5)
    return tau or SAFETY / (sigma * squares[0]), rho or SAFETY / (sigma * squares[1]), sigma
