"""The stochastic primal–dual method."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators import Function
from operators.functions.calculus.derived import Derived
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.inference import UnknownShape
from spaces.arrays.inputs import BlocksLike, as_count
from spaces.product import Path, nest
from splitting.combinators.sampled.one_side import Sampled
from splitting.combinators.sampling import drawn_blocks, require_side, sample
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import Sweep
from splitting.methods import steps
from splitting.methods.bregman import nl_pdps
from splitting.methods.curvature_steps import curvature_steps
from splitting.methods.default.sizes import typical_sizes
from splitting.methods.primal_dual import chambolle_pock
from splitting.problems.problem import Problem, ProblemLike, takes_one_problem
from splitting.problems.saddle import SaddleProblem, is_nonlinear
from splitting.stopping.optimality import coupling_norms

_SAMPLINGS = ("importance", "uniform", "serial")


@takes_one_problem
def spdhg(
    problem: ProblemLike | SaddleProblem,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    sampling: str | ArrayLike = "importance",
    seed: int = 0,
    side: str = "dual",
) -> FixedPointOperator:
    """SPDHG for min f(x) + Σ gᵢ(Lᵢx): each step updates x and one dual block, drawn with chance pᵢ.

    Use it when the data split into many blocks, such as the angles of a CT scan. It converges
    almost surely if τσᵢ‖Lᵢ‖² < pᵢ.

    Args:
        problem: An objective, a `Problem` with lists for `g` and `L`, or a `SaddleProblem`.
        tau: The primal step. Chosen if left out.
        sigma: The dual step, or a tuple with one for each block. Chosen if left out.
        sampling: A list of the pᵢ, "uniform", "serial" (in turn, which no theorem covers) or
            "importance". That gives each kind of function an equal share, so that one regulariser
            is drawn as often as all data blocks together, and divides a share in proportion to
            ‖Lᵢ‖. Unknowns it draws equally often, since the norms of their columns depend on their
            units.
        seed: The seed of the draws.
        side: What is drawn. With "primal" a step updates y and one of the `unknowns`, and needs
            τⱼσ‖Lⱼ‖² < pⱼ; given both steps, that also takes a nonlinear map. With "both" it updates
            one unknown and only the dual blocks that depend on it, which suits a sparse L.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A term has no prox, or the problem has no blocks of that `side` to draw.
        ValueError: There is an `h` or no `g`, `side` or `sampling` is unknown, the pᵢ do not sum to
            1, or a step is left out for a nonlinear map or a `SaddleProblem`.

    Examples:
        >>> import splitting as sp
        >>> first = sp.SquaredL2([3.0]) @ np.array([[1.0, 1.0]])
        >>> second = sp.SquaredL2([1.0]) @ np.array([[1.0, -1.0]])
        >>> sp.solve(sp.spdhg(first + second + sp.NonNegative())).x.round(2)
        array([2., 1.])
    """
    require_side(side)
    seed = as_count(seed, "seed")
    if isinstance(sampling, str) and sampling not in _SAMPLINGS:
        raise ValueError(f"`sampling` is {sampling!r}. Pass probabilities, or one of {_SAMPLINGS}.")
    chances = None if isinstance(sampling, str) else sampling
    order = None if _is(sampling, "serial") else seed
    if isinstance(problem, SaddleProblem) or (side != "dual" and is_nonlinear(problem)):
        return sample(_saddle_sweep(problem, tau, sigma), chances, order, side)
    problem = Problem.of(problem)
    if problem.g is None or problem.h is not None:
        raise ValueError(
            "spdhg samples the terms gᵢ(Lᵢx), and has no place for `h`. Pass "
            "`Problem(f=f, g=[g1, g2], L=[L1, L2])`, or use `condat_vu`."
        )
    unit = chambolle_pock(problem, tau=1.0, sigma=1.0)
    assert isinstance(unit, Sweep)
    norms = _norms(unit, side)
    if _is(sampling, "importance") and side == "dual":
        chances = _by_importance(unit, norms)
    # This checks the chances before steps rest on them.
    chances = np.array(list(sample(unit, chances, seed, side).chances.values()))
    tau = steps.checked(_as_tuple(tau, unit.roles.primal), "tau")
    sigma = steps.checked(_as_tuple(sigma, unit.roles.dual), "sigma")
    is_free = side == "dual" and tau is None and sigma is None
    if side == "dual":
        sigma, tau = _steps(unit, side, norms, chances, sigma, tau)
    elif side == "primal":
        tau, sigma = _steps(unit, side, norms, chances, tau, sigma)
    else:
        tau, sigma = _steps_for_both(unit, norms, tau, sigma)
    T = sample(chambolle_pock(problem, tau=tau, sigma=sigma), chances, order, side)
    if not is_free or (found := curvature_steps(unit, T.chances)) is None:
        return T
    entries, own = found
    scalars = dict(zip(T.chances, steps.SAFETY * chances / norms**2 / entries.max(), strict=True))
    sigma = nest({path: own.get(k, scalars[k]) for path, k in unit.roles.dual.items()})
    whole = chambolle_pock(problem, tau=entries, sigma=sigma)
    assert isinstance(T, Sampled) and isinstance(whole, Sweep)
    return attrs.evolve(T, whole=whole, with_numbers=T.whole)


def _saddle_sweep(
    problem: SaddleProblem | Problem | Function, tau: BlocksLike | None, sigma: BlocksLike | None
) -> FixedPointOperator:
    if tau is None or sigma is None:
        raise ValueError(
            "spdhg cannot choose steps for a nonlinear map or a `SaddleProblem`. Pass `tau` and "
            "`sigma`."
        )
    return nl_pdps(problem, tau=tau, sigma=sigma)


def _links(unit: Sweep) -> Counter[tuple[int, int]]:
    """Return a bound on the norm of each block of L and of L*, by row and column."""
    links: Any = Counter()
    for i, j, norm in coupling_norms(unit.inclusion, bounds=True):
        links[i, j] += norm
    return links


def _norms(unit: Sweep, side: str, weights: Mapping[int, float] | None = None) -> np.ndarray:
    """Return ‖Lᵢ‖ for each drawn block. `weights` multiply the squares of its parts."""
    squares = dict.fromkeys(drawn_blocks(unit, side), 0.0)
    for (i, j), norm in _links(unit).items():
        if i in squares:
            squares[i] += norm**2 * (1 if weights is None else weights[j])
    return np.sqrt([square or 1.0 for square in squares.values()])


def _steps(
    unit: Sweep, side: str, norms: np.ndarray, chances: np.ndarray, own: Any, other: Any
) -> tuple[Any, Any]:
    """Fill in the drawn blocks' `own` steps and the `other` side's, with τσ‖Lᵢ‖² just below pᵢ."""
    limits = steps.SAFETY * chances / norms**2
    if own is None and other is None:
        other = _common_step(unit, side, norms, chances)
    elif other is None:
        is_per_block = isinstance(own, tuple) and len(own) == len(limits)
        parts = own if is_per_block else [own] * len(limits)
        other = min(limit / steps.largest(part) for limit, part in zip(limits, parts, strict=True))
    if own is None:
        paths = unit.roles.dual if side == "dual" else unit.roles.primal
        own = nest(dict(zip(paths, (limits / steps.largest(other)).tolist(), strict=True)))
    return own, other


def _steps_for_both(unit: Sweep, norms: np.ndarray, tau: Any, sigma: Any) -> tuple[Any, Any]:
    """Fill in steps with τⱼΣₗnₗσₗ‖Lₗⱼ‖² just below 1. A chosen σₗ is a common step over nₗ."""
    counts, ones = Counter(i for i, _ in _links(unit)), np.ones(len(norms))
    if sigma is not None:
        return _steps(unit, "both", _norms(unit, "both", counts), ones, tau, sigma)
    tau, common = _steps(unit, "both", norms, ones, tau, None)
    return tau, nest({path: common / (counts[k] or 1) for path, k in unit.roles.dual.items()})


def _is(sampling: object, name: str) -> bool:
    return isinstance(sampling, str) and sampling == name


def _as_tuple(step: Any, blocks: Mapping[Path, int]) -> Any:
    """Read a list, or an array of that length, as one step for each of several blocks."""
    is_sequence = isinstance(step, list) or (isinstance(step, np.ndarray) and step.ndim == 1)
    return tuple(step) if is_sequence and () not in blocks and len(step) == len(blocks) else step


def _by_importance(unit: Sweep, norms: np.ndarray) -> np.ndarray:
    kinds = [_kind(unit.inclusion.diagonal[i]) for i in unit.roles.dual.values()]
    totals: Counter[type] = Counter()
    for kind, norm in zip(kinds, norms, strict=True):
        totals[kind] += norm
    return norms / [totals[kind] * len(totals) for kind in kinds]


def _kind(operator: object) -> type:
    """Return the class of the function inside any conjugates, weights and shifts."""
    inside = function_of(operator) or operator
    while isinstance(inside, Derived):
        inside = inside.function
    return type(inside)


def _common_step(unit: Sweep, side: str, norms: np.ndarray, chances: np.ndarray) -> float:
    """Return the τ that minimises ‖x‖²/τ + Σ ‖yᵢ‖²/(σᵢpᵢ), for the sizes that the data suggest.

    If x is drawn, it is σ, with the sides exchanged.
    """
    try:
        sizes = typical_sizes(unit.inclusion, unit.spaces([None] * unit.roles.count))
    except UnknownShape:
        return float(1 / np.linalg.norm(norms / chances))
    drawn = drawn_blocks(unit, side)
    x = math.hypot(*(size.argument for k, size in enumerate(sizes) if k not in drawn)) or 1.0
    terms = norms * [sizes[k].argument or 1.0 for k in drawn]
    if side != "dual":  # The terms Lⱼxⱼ only add up, so one of them may be far below the others.
        return float(x / np.linalg.norm(terms / chances))
    # At a solution the terms Lᵢ*yᵢ balance, so the smallest guess for them is the best.
    return float(x / (min(terms) * np.linalg.norm(1 / chances)))
