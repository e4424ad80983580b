"""A search for a small linear problem on which a method diverges."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable

import attrs
import numpy as np

from operators import Quadratic, linear
from operators.monotone.linear import linear_monotone
from spaces.arrays.inputs import as_count
from splitting.analysis.linearisation import GROWTH, cycles, iteration_matrix, radius_of
from splitting.iteration.base import FixedPointOperator, as_operator
from splitting.problems.problem import Problem

_FIELDS = ("f", "g_conj", "L", "h")
_TRIALS, _SECONDS = 200, 2.0
_AFTER_DIVERGENCE = 10  # Further trials, which look for a worse example.


@attrs.frozen(eq=False, repr=False)
class Counterexample:
    """What `find_divergence` returns: the worst linear problem that it saw.

    Attributes:
        problem: The problem.
        operator: The method on that problem.
        radius: Its spectral radius.
        matrices: L, and the matrices of ∂f, ∂g* and perhaps ∇h.
        converges: True only for an example that `closest=True` has asked for.
    """

    problem: Problem
    operator: FixedPointOperator
    radius: float
    matrices: dict[str, np.ndarray]
    converges: bool = False

    @property
    def marginal(self) -> bool:
        """Whether the iterates cycle for ever, but do not grow."""
        return self.radius <= GROWTH and not self.converges

    def __repr__(self) -> str:
        parts = (f"  {name} = {(M.round(6) + 0).tolist()}" for name, M in self.matrices.items())
        verdict = "Marginal: cycles without converging," if self.marginal else "Diverges"
        verdict = "Nothing diverged. The worst converges" if self.converges else verdict
        return "\n".join([f"{verdict} with spectral radius {self.radius:.6g} for", *parts])


def find_divergence(
    method: Callable[[Problem], FixedPointOperator],
    *,
    monotone: bool = False,
    smooth: bool = False,
    size: int = 2,
    trials: int | None = None,
    seed: int = 0,
    closest: bool = False,
) -> Counterexample | None:
    """Search for a small linear problem on which a method does not converge.

    The problems have ‖L‖ = 1, and convex quadratics f and g*. The first trial is f = g* = 0 and L =
    I; the others are random, or small changes of the worst so far.

    Args:
        method: Takes a `Problem`, and returns the method for it.
        monotone: Try any monotone matrices in place of the quadratics.
        smooth: Add a convex quadratic h with L_h = 1 or, with `monotone`, any monotone matrix of
            norm 1, which need not be cocoercive.
        size: The number of unknowns.
        trials: The number of problems. By default 200, or as many as fit into two seconds.
        seed: The seed of the draws.
        closest: In place of None, return the problem with the largest radius below 1.

    Returns:
        A problem with a spectral radius above 1, or else one on which the iterates cycle, or else
        None, which proves nothing.

    Raises:
        ValueError: `size` or `trials` is below 1.
    """
    rng, n = np.random.default_rng(seed), as_count(size, "size", at_least=1)
    zero, one = np.zeros((2, n, n)), np.array([np.eye(n)] * 2)
    # Each term is a pair: the root of its symmetric part, and the seed of its skew part.
    draw = np.array([zero, zero, one, one])
    count = _TRIALS if trials is None else as_count(trials, "trials", at_least=1)
    deadline = time.monotonic() + (_SECONDS if trials is None else math.inf)
    found = cycling = None
    for trial in itertools.count():
        problem, matrices = _problem(draw, monotone, smooth)
        T = method(problem)
        eigenvalues = np.linalg.eigvals(_matrix(T, n))
        example = Counterexample(problem, T, radius_of(eigenvalues, without_fixed=True), matrices)
        if example.radius > GROWTH:
            count = min(count, trial + 1 + _AFTER_DIVERGENCE)
        elif cycling is None and cycles(eigenvalues):
            cycling = example
        if found is None or example.radius > found.radius + 1e-9:  # The simplest among equals.
            worst, found = draw, example
        if trial + 1 >= count or time.monotonic() > deadline:
            break
        noise = rng.standard_normal((4, 2, n, n))
        if trial % 3 == 2:
            draw = worst + 0.2 * noise * np.abs(worst).max(axis=(2, 3), keepdims=True)
        else:
            draw = _random(noise, rng)
            if monotone and smooth and rng.random() < 0.4:  # A pure rotation.
                draw[3] = np.zeros((n, n)), noise[3, 1]
    assert found is not None
    if found.radius > GROWTH:
        return found
    return cycling or (attrs.evolve(found, converges=True) if closest else None)


def _matrix(T: FixedPointOperator, n: int) -> np.ndarray:
    """Return the iteration matrix. An `Iteration` may take a tuple without saying so."""
    try:
        return iteration_matrix(T, np.zeros(n))
    except (ValueError, TypeError, IndexError):
        for count in range(2, 5) if as_operator(T).roles.open else ():
            with contextlib.suppress(ValueError, TypeError, IndexError):
                return iteration_matrix(T, (np.zeros(n),) * count)
        raise


def _random(noise: np.ndarray, rng: "np.random.Generator") -> np.ndarray:
    """Return a draw. Trouble lies at the edges: absent symmetric parts, and L or ∇h like I."""
    draw = noise * 10 ** rng.uniform(-0.7, 0.7, (4, 2, 1, 1))
    draw[:2, 0] *= rng.random((2, 1, 1)) < 0.4
    draw[2:][rng.random(2) < 0.5] = np.eye(len(noise[0, 0]))
    return draw


def _problem(
    draw: np.ndarray, monotone: bool, smooth: bool
) -> tuple[Problem, dict[str, np.ndarray]]:
    L, root = (M / (np.linalg.norm(M, 2) or 1.0) for M in draw[2:, 0])
    matrices = [R.T @ R + monotone * (S - S.T) for R, S in draw[:2]]
    if not monotone:
        f, g = Quadratic(matrices[0]), Quadratic(matrices[1]).conjugate
        problem = Problem(f, g, linear(L), Quadratic(root.T @ root) if smooth else None)
        return problem, dict(
            zip(_FIELDS, [*matrices, L, root.T @ root] if smooth else [*matrices, L], strict=False)
        )
    F, G = linear_monotone(matrices[0]), linear_monotone(matrices[1]).inverse
    if not smooth:
        return Problem(F, G, linear(L)), dict(zip(_FIELDS, [*matrices, L], strict=False))
    H = _monotone_matrix(*draw[3])
    problem = Problem(F, G, linear(L), linear_monotone(H))
    return problem, dict(zip(_FIELDS, [*matrices, L, H], strict=True))


def _monotone_matrix(root: np.ndarray, seed: np.ndarray) -> np.ndarray:
    H = root.T @ root + seed - seed.T
    return H / size if (size := np.linalg.norm(H, 2)) else np.eye(len(H))
