"""The stochastic primal–dual method."""

import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from operators.functions.calculus.derived import Derived
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.inference import UnknownShape
from operators.maps.blocks import BlockMap
from spaces.arrays.inputs import BlocksLike, as_count
from spaces.product import nest
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import Sweep
from splitting.methods import steps
from splitting.methods.default.sizes import typical_sizes
from splitting.methods.primal_dual import chambolle_pock
from splitting.problems.problem import Problem, ProblemLike, takes_one_problem
from splitting.stopping.optimality import coupling_norms

_SAMPLINGS = ("importance", "uniform", "serial")


@takes_one_problem
def spdhg(
    problem: ProblemLike,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    sampling: str | ArrayLike = "importance",
    seed: int = 0,
) -> FixedPointOperator:
    """SPDHG for min f(x) + Σ gᵢ(Lᵢx): each step updates x and one dual block, drawn with chance pᵢ.

    Use it when the data split into many blocks, such as the angles of a CT scan. It converges
    almost surely if τσᵢ‖Lᵢ‖² < pᵢ; `sigma` may be a tuple with one step for each block.

    `sampling` is a list of the pᵢ, "uniform", "serial" (in turn, which no theorem covers) or
    "importance". That gives each kind of function an equal share, so that one regulariser is
    drawn as often as all data blocks together, and divides a share in proportion to ‖Lᵢ‖.
    """
    problem, seed = Problem.of(problem), as_count(seed, "seed")
    if problem.g is None or problem.h is not None:
        raise ValueError(
            "spdhg samples the terms gᵢ(Lᵢx), and has no place for `h`. Pass "
            "`Problem(f=f, g=[g1, g2], L=[L1, L2])`, or use `condat_vu`."
        )
    unit = chambolle_pock(problem, tau=1.0, sigma=1.0)
    assert isinstance(unit, Sweep)
    squares = dict.fromkeys(unit.roles.dual.values(), 0.0)
    for i, _, norm in coupling_norms(unit.inclusion):
        if i in squares:
            squares[i] += norm**2
    norms = np.sqrt([square or 1.0 for square in squares.values()])
    chances = _chances(unit, sampling, norms)
    drawn = unit.sampled(chances, seed=seed)  # Checks the chances before steps rest on them.
    chances = np.array(list(drawn.chances.values()))  # type: ignore[attr-defined]
    limits = steps.SAFETY * chances / norms**2  # The largest τσᵢ.
    tau, sigma = steps.checked(tau, "tau"), steps.checked(_as_tuple(sigma, problem), "sigma")
    if tau is None and sigma is None:
        tau = _primal_step(unit, norms, chances)
    elif tau is None:
        parts = (
            sigma
            if isinstance(sigma, tuple) and len(sigma) == len(limits)
            else [sigma] * len(limits)
        )
        tau = min(limit / steps.largest(part) for limit, part in zip(limits, parts, strict=True))
    if sigma is None:
        sigma = nest(
            dict(zip(unit.roles.dual, (limits / steps.largest(tau)).tolist(), strict=True))
        )
    T = chambolle_pock(problem, tau=tau, sigma=sigma)
    return T.sampled(chances, seed=None if _is(sampling, "serial") else seed)


def _is(sampling: object, name: str) -> bool:
    return isinstance(sampling, str) and sampling == name


def _as_tuple(sigma: Any, problem: Problem) -> Any:
    """Read a list, or an array of that length, as one step for each block."""
    count = len(problem.L.rows) if isinstance(problem.L, BlockMap) else 0
    is_sequence = isinstance(sigma, list) or (isinstance(sigma, np.ndarray) and sigma.ndim == 1)
    per_block = is_sequence and len(sigma) == count
    return tuple(sigma) if per_block else sigma


def _chances(unit: Sweep, sampling: object, norms: np.ndarray) -> Any:
    if not isinstance(sampling, str):
        return sampling
    if sampling not in _SAMPLINGS:
        raise ValueError(f"`sampling` is {sampling!r}. Pass probabilities, or one of {_SAMPLINGS}.")
    if sampling != "importance":
        return None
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


def _primal_step(unit: Sweep, norms: np.ndarray, chances: np.ndarray) -> float:
    """Return the τ that minimises ‖x‖²/τ + Σ ‖yᵢ‖²/(σᵢpᵢ), for the sizes that the data suggest."""
    try:
        sizes = typical_sizes(unit.inclusion, unit.spaces([None] * unit.roles.count))
    except UnknownShape:
        return float(1 / np.linalg.norm(norms / chances))
    x = math.hypot(*(sizes[k].argument for k in unit.roles.primal.values())) or 1.0
    # At a solution the terms Lᵢ*yᵢ balance, so the smallest guess for them is the best.
    pull = min(norms * [sizes[k].argument or 1.0 for k in unit.roles.dual.values()])
    return float(x / (pull * np.linalg.norm(1 / chances)))
