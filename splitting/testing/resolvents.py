"""The laws that a prox shares with every resolvent."""

import itertools
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from operators.maps.scalings import Identity
from operators.monotone.base import MonotoneOperator
from spaces.arrays.backend import Array, namespace
from spaces.handover import taken
from splitting.certificates.certificate import UncertifiedWarning
from splitting.iteration.sweep import proximal_point
from splitting.solving.solve import solve
from splitting.testing.trial import Trial, norm, wide

Resolve = Callable[[Array, Array], Array]
Sample = tuple[Array, float, Array]  # v, step, and the resolvent there.


def sample(trial: Trial, resolve: Resolve, steps: Sequence[float], name: str) -> list[Sample]:
    """Return the resolvent at several points for each step."""
    samples = []
    for step, v in itertools.product(steps, trial.points()):
        x = trial.call(lambda point, step=step: resolve(point, step), v, name)  # type: ignore[misc]
        trial.require(x.shape == v.shape, f"{name} turns shape {v.shape} into {x.shape}")
        samples.append((v, step, x))
    return samples


def check_graph(trial: Trial, resolve: Resolve, samples: list[Sample], modulus: float) -> None:
    """Check that all steps describe one operator, and that it is as monotone as declared."""
    for v, step, x in samples:
        law = (
            f"the steps {step:g} and {0.4 * step:g} do not belong to one operator; is `step` used?"
        )
        trial.same(resolve(x + 0.4 * (v - x), 0.4 * step), x, norm(v), law)
    law = f"it is not {modulus:g}-strongly monotone or convex" if modulus else "it is not monotone"
    _check_pairs(trial, samples, modulus, law)


def _check_pairs(trial: Trial, samples: list[Sample], modulus: float, law: str) -> None:
    dot, norm = trial.dot, trial.norm
    on_host = [(wide(v), step, wide(x)) for v, step, x in samples]
    for (v, s, x), (w, t, z) in itertools.combinations(on_host, 2):
        left, right = trial.floor + norm(v) + norm(x), trial.floor + norm(w) + norm(z)
        rise = dot((v - x) / s - (w - z) / t, x - z)
        scale = (left / s + right / t + modulus * norm(x - z)) * (norm(x - z) + norm(x) + norm(z))
        trial.at_most(modulus * dot(x - z, x - z), rise, scale, law)


def check_entry_steps(trial: Trial, resolve: Resolve, coupled: tuple[int, ...]) -> None:
    """Check that steps may differ along the axes that are declared to be uncoupled."""
    shape = tuple(1 if axis in coupled else n for axis, n in enumerate(trial.space.shape))
    if max(shape, default=1) == 1:
        return
    marks = np.arange(np.prod(shape)).reshape(shape) % 2
    steps = trial.space.backend.put(0.3 + 1.7 * marks, np.finfo(trial.space.dtype).dtype)
    law = "it is declared separable, but its entries depend on each other's step or value"
    for v in trial.points():
        xp = namespace(v)
        other = xp.where(steps < 1, v, trial.random())
        expected = xp.where(steps < 1, resolve(other, 0.3), resolve(v, 2.0))
        trial.same(resolve(v, steps), expected, norm(v) + norm(other), law)


def check_engine(trial: Trial, operator: MonotoneOperator, resolve: Resolve, engine: str) -> None:
    """Check that a solver, which traces the formula, takes the step that a direct call takes."""
    v = trial.random()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UncertifiedWarning)
        T = proximal_point(operator, Identity(trial.space) / 0.7)
        x = solve(T, v, tol=0, max_iter=1, engine=engine, progress=False).x
    x = taken(x, "x", trial.space)
    trial.same(x, resolve(v, 0.7), norm(v), f"the {engine} engine and a direct call disagree")
