"""The parameters with the best rate that can be proved."""

import math
from collections.abc import Callable
from fractions import Fraction

import attrs
import numpy as np

from spaces.arrays.inputs import as_number
from splitting.iteration.base import FixedPointOperator, as_operator
from splitting.proofs.reading.read import read
from splitting.proofs.scheme import Declined
from splitting.proofs.search.search import Search

# A positive range is searched on a logarithmic scale if its ends are this far apart.
_WIDE = 10
_SECONDS = 10.0  # For each rate.


@attrs.frozen(eq=False, repr=False)
class Tuned:
    """What `tune` returns.

    Attributes:
        parameters: The best values that were found, by name.
        method: The proved method for them, whose rate is `certificate.contraction`.
    """

    parameters: dict[str, float]
    method: FixedPointOperator

    def __repr__(self) -> str:
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
        return f"Tuned: {listed}, with the proved rate {self.method.certificate.contraction:.6g}"


def tune(method: Callable[..., FixedPointOperator], /, **ranges: tuple[float, float]) -> Tuned:
    """Find the parameters of a method that have the best proved rate.

    The search is local, from the best of some samples, and takes a few seconds for each parameter.

    Args:
        method: Takes the parameters by name, and returns the method.
        **ranges: `name=(lo, hi)` for each parameter.

    Returns:
        The `parameters`, and the proved `method`.

    Raises:
        TypeError: There is no range, or one is no pair.
        ValueError: A range is empty, or no sample has a linear rate.
    """
    if not ranges:
        raise TypeError("Name each parameter with its range, as in `tune(method, tau=(0.1, 2))`.")
    rates = _Rates(method, {name: _checked(name, ends) for name, ends in ranges.items()})
    count = len(ranges)
    for history, samples in ((1, 8 * count), (1, 24 * count), (2, 8 * count)):
        rates.history = history
        start = min(_samples(count, samples), key=rates)
        if rates(start) < 0:
            break
    else:
        raise ValueError(
            f"No linear rate was proved anywhere in these ranges: {rates.obstacle}."
        ) from rates.error
    exact = rates.parameters(_descend(rates, start, samples))
    short = {name: float(f"{value:.4g}") for name, value in exact.items()}
    inside = all(lo <= short[name] <= hi for name, (lo, hi) in rates.ranges.items())
    chosen = short if inside and rates.of(short) <= (1 - 1e-3) * rates.of(exact) else exact
    return Tuned(chosen, as_operator(method(**chosen)).proved(rate=True))


def _checked(name: str, ends: object) -> tuple[float, float]:
    if not isinstance(ends, (tuple, list)) or len(ends) != 2:
        raise TypeError(
            f"`{name}` is {ends!r}, but it must be a range (lo, hi). Fix a parameter inside `method`."
        )
    lo, hi = (as_number(end, f"each end of `{name}`") for end in ends)
    if lo >= hi:
        raise ValueError(f"The range of `{name}` is ({lo:g}, {hi:g}). Put the lower end first.")
    return lo, hi


@attrs.define(eq=False)
class _Rates:
    """The proved rate less 1, as a function on the unit cube; it is 0 where there is none."""

    method: Callable[..., FixedPointOperator]
    ranges: dict[str, tuple[float, float]]
    history: int = 1
    obstacle: str = "a rate needs strong convexity or monotonicity, and mostly smoothness too"
    error: Exception | None = None
    _known: dict[tuple[float, ...], float] = attrs.field(factory=dict)

    def parameters(self, point: np.ndarray) -> dict[str, float]:
        found = {}
        for (name, (lo, hi)), t in zip(self.ranges.items(), point.tolist(), strict=True):
            value = lo * (hi / lo) ** t if 0 < _WIDE * lo <= hi else lo + t * (hi - lo)
            found[name] = min(max(value, lo), hi)
        return found

    def __call__(self, point: np.ndarray) -> float:
        return self.of(self.parameters(np.atleast_1d(point)))

    def of(self, parameters: dict[str, float]) -> float:
        key = self.history, *parameters.values()
        if key not in self._known:
            self._known[key] = self._rate(parameters) - 1
        return self._known[key]

    def _rate(self, parameters: dict[str, float]) -> float:
        try:
            T = as_operator(self.method(**parameters))
        except ValueError as error:  # A range may reach a value that the method refuses.
            self.obstacle, self.error = f"`method` raised an error at {parameters}", error
            return 1.0
        try:
            proof = Search(read(T)[0].scheme, _SECONDS, self.history).least_rate()
        except (Declined, OverflowError) as reason:
            self.obstacle, proof = f"the search is declined, because {reason}", None
        return min(float(Fraction(proof["rate"])) if proof else 1, T.certificate.contraction or 1)


def _samples(dimension: int, count: int) -> np.ndarray:
    """Return points that fill the cube evenly, the first at its centre."""
    from scipy.stats import qmc

    return (qmc.Halton(dimension, scramble=False).random(count) + 0.5) % 1


def _descend(rates: _Rates, start: np.ndarray, samples: int) -> np.ndarray:
    """Return a point near a local minimum. A rate has kinks, so no slope is used."""
    import scipy.optimize

    reach = samples ** (-1 / len(start))
    if len(start) == 1:
        bounds = max(start[0] - reach, 0), min(start[0] + reach, 1)
        found = scipy.optimize.minimize_scalar(rates, bounds=bounds, options={"xatol": 5e-5})
        return min((start, np.array([found.x]), *map(np.atleast_1d, bounds)), key=rates)
    steps = np.diag(np.where(start < 0.5, reach, -reach) / 2)
    options = {"initial_simplex": [start, *(start + steps)], "maxfev": 35 * len(start)}
    options |= {"xatol": 2e-3, "fatol": math.inf}
    cube = [(0, 1)] * len(start)
    return np.array(
        scipy.optimize.minimize(rates, start, method="Nelder-Mead", bounds=cube, options=options).x
    )
