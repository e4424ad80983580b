"""`path`: one solve for each weight, each of which begins with what the others have found."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from operators.functions.base import Function
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.sums import summands
from operators.functions.mistakes import how_to_make_function
from operators.manifolds.objective import GeodesicObjective
from spaces.arrays.backend import to_host
from spaces.arrays.inputs import BlocksLike, as_data
from splitting.combinators.balance import with_relay
from splitting.combinators.relay import Relay
from splitting.iteration.sealed import as_it_stands
from splitting.methods.default import default_method
from splitting.solving.result import ConvergenceWarning, Result
from splitting.solving.solve import DEFAULT_MAX_ITER, as_given, solve
from splitting.solving.weights.compiling import EngineChoice
from splitting.solving.weights.curve import Path
from splitting.solving.weights.prediction import predicted
from splitting.solving.weights.weighted import Objective, WeightedResult


def path(
    fit: Objective,
    regulariser: Objective,
    weights: ArrayLike,
    *,
    x0: BlocksLike | Result | None = None,
    y0: BlocksLike | None = None,
    **options: Any,
) -> Path:
    """Minimise `fit + weight * regulariser` for each of several weights.

    It takes the weights by size: upwards for denoising, and otherwise downwards. Each solve starts
    at a point extrapolated from the two before it, with the step sizes that the last one ended
    with, and stops by the same test as `solve`.

    Args:
        fit: The terms that have no weight: the data term, and any constraints.
        regulariser: The terms that the weight multiplies.
        weights: Numbers that are not negative, in any order. A repeated one is solved once.
        x0: Where the first solve starts.
        y0: Its dual start.
        **options: Options of `solve`, such as `tol` or `gap_tol`, except `checkpoint`. Each holds for every
            solve by itself, so `max_iter` limits the steps for one weight.

    Returns:
        The `results` in the order of `weights`, with `discrepancy` and `plot` to choose among them.

    Raises:
        TypeError: `fit` or `regulariser` is no function, or `checkpoint` is given.
        ValueError: `weights` is no list of finite numbers of at least 0, or `regulariser` is only
            a constraint.

    Warns:
        ConvergenceWarning: For some weights the default `max_iter` came before the tolerance.

    Examples:
        >>> import splitting as sp
        >>> found = sp.path(sp.SquaredL2([3.0, -0.5]), sp.L1(), [0.25, 1.0, 2.0])
        >>> found.results[1].x.round(3) + 0
        array([2., 0.])
        >>> found.discrepancy(1.0).weight
        1.0
    """
    _check_terms(fit, regulariser)
    wanted = _as_weights(weights)
    if options.get("checkpoint") is not None:
        raise TypeError(
            "A checkpoint holds one problem, and `path` solves many. Leave out `checkpoint`, or "
            "call `solve` for each weight with a file of its own."
        )
    has_default_limit = options.get("max_iter") is None
    if has_default_limit:  # Then `solve` does not warn, and one warning can name all the weights.
        options["max_iter"] = DEFAULT_MAX_ITER
    ordered = sorted(set(wanted), reverse=not _is_denoising(fit))
    solved = _follow(fit, regulariser, ordered, x0, y0, options)
    if has_default_limit:  # A run that was given no tolerance has missed none, and gets no advice.
        _warn_of([r for r in solved.values() if r.status == "max_iter" and r.advice])
    return Path(tuple(solved[weight] for weight in wanted))


def _is_denoising(fit: Objective) -> bool:
    """Say whether the fit pins x down by itself, so that small weights are the easy ones."""
    if not isinstance(fit, Function):
        return False
    terms = (term for term in summands(fit) if not term.is_indicator)
    return not any(isinstance(term, Composed) for term in terms) and fit.strong_convexity > 0


def _follow(
    fit: Objective,
    regulariser: Objective,
    weights: Sequence[float],
    x0: BlocksLike | Result | None,
    y0: BlocksLike | None,
    options: dict[str, Any],
) -> dict[float, WeightedResult]:
    solved: dict[float, WeightedResult] = {}
    guides: list[WeightedResult] = []
    relay, choice = Relay(), EngineChoice(options.pop("engine", "auto"), len(weights))
    for weight in weights:
        start = (predicted(guides, weight), None) if guides else (x0, y0)
        objective, _ = as_it_stands(as_given(fit + weight * regulariser, start[0]))
        T = default_method(objective)
        result = solve(with_relay(T, relay), *start, engine=choice.engine, **options)
        solved[weight] = WeightedResult.of(result, T, weight, fit, regulariser)
        if result.status in ("diverged", "infeasible", "unbounded"):
            guides, relay = [], Relay()
        else:
            guides.append(solved[weight])
        choice.note(solved[weight])
    return solved


def _check_terms(fit: object, regulariser: object) -> None:
    for name, term in (("fit", fit), ("regulariser", regulariser)):
        if not isinstance(term, (Function, GeodesicObjective)):
            kind = term if isinstance(term, type) else type(term)
            raise TypeError(
                f"`{name}` must be a function, not {kind.__name__}. {how_to_make_function(term)}"
            )
    if isinstance(regulariser, Function) and regulariser.is_indicator:
        raise ValueError(
            f"`regulariser` is {regulariser!r}, which no weight changes. Pass a penalty such as "
            "`L1()`, and add any constraint to `fit`."
        )


def _as_weights(weights: ArrayLike) -> list[float]:
    array = np.asarray(to_host(as_data(weights, "weights", real=True)))
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else "is one number"
        raise ValueError(
            f"`weights` must be a list of numbers, such as `np.geomspace(0.01, 1, 10)`, but it "
            f"{found}. Weights for single entries belong in `regulariser`."
        )
    if array.min() < 0:
        raise ValueError(
            f"`weights` has the entry {array.min():g}, which would reward what `regulariser` "
            "should penalise. Pass weights of at least 0."
        )
    return array.tolist()


def _warn_of(unfinished: Sequence[WeightedResult]) -> None:
    if unfinished:
        listed = ", ".join(f"{result.weight:g}" for result in unfinished)
        warnings.warn(
            f"No convergence in {DEFAULT_MAX_ITER} iterations for these weights: {listed}. "
            f"{unfinished[0].advice}",
            ConvergenceWarning,
            stacklevel=3,
        )
