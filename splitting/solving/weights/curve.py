"""What `path` returns, and the two ways to choose a weight from it."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import attrs

from spaces.arrays.inputs import as_number
from splitting.solving.plotting import axes
from splitting.solving.result import ConvergenceWarning
from splitting.solving.weights.weighted import WeightedResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 10
# A value this far below the largest is zero within any usual tolerance.
_VANISHED = 1e-6


@attrs.frozen(eq=False, repr=False)
class Path:
    """What `path` returns. Printing it gives a table.

    Attributes:
        results: A `Result` for each weight, in the order in which they were given. Each also has
            its `weight`, the value `misfit` of the fit, and the value `penalty` of the regulariser.
    """

    results: tuple[WeightedResult, ...]

    @property
    def weights(self) -> tuple[float, ...]:
        """The weights, in the order of `results`."""
        return tuple(result.weight for result in self.results)

    def discrepancy(self, level: float) -> WeightedResult:
        """Choose by the discrepancy principle: regularise as much as the noise in the data allows.

        Args:
            level: The value of `fit` that noise alone would cause. For `SquaredL2` that is half
                the squared norm of the noise: `0.5 * m * sigma**2` for m real measurements.

        Returns:
            The result with the largest weight among those whose `misfit` is at most `level`.

        Raises:
            ValueError: No result fits that well.

        Warns:
            UserWarning: The choice is the largest weight, so a larger one might do too.
            ConvergenceWarning: The choice rests on a solve that did not converge.
        """
        level = as_number(level, "level")
        rising = self._with_values("misfit")
        fitting = [k for k, result in enumerate(rising) if result.misfit <= level]
        if not fitting:
            best = min(rising, key=lambda result: result.misfit)
            raise ValueError(
                f"No weight brings `fit` down to {level:g}: the least is {best.misfit:g}, for the "
                f"weight {best.weight:g}. Add smaller weights, or check that `level` is a value of "
                "`fit`, which for `SquaredL2` is half the squared norm of the noise."
            )
        chosen, *larger = rising[fitting[-1] :]
        if not larger:
            warnings.warn(
                f"Even the largest weight, {chosen.weight:g}, keeps `fit` within {level:g}: it is "
                f"{chosen.misfit:g}. Add larger weights.",
                stacklevel=2,
            )
        if doubtful := [result for result in (chosen, *larger[:1]) if not result.converged]:
            warnings.warn(
                f"The choice rests on the solve for the weight {doubtful[0].weight:g}, which ended "
                f"with {doubtful[0].status!r}. {doubtful[0].advice}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return chosen

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the L-curve: the penalty against the misfit, with the weights beside the points.

        The scales are logarithmic, so a point with a value of zero is left out. They are linear
        if that would leave fewer than two points.

        Args:
            ax: The axes to draw on. By default those of a new figure.
            **style: Options of Matplotlib's `plot`.

        Returns:
            The axes.

        Raises:
            ImportError: Matplotlib is not installed.
            ValueError: No result has a `misfit`, or none has a `penalty`.
        """
        known = self._with_values("misfit", "penalty")
        least_misfit = _VANISHED * max(abs(result.misfit) for result in known)
        least_penalty = _VANISHED * max(abs(result.penalty) for result in known)
        positive = [r for r in known if r.misfit > least_misfit and r.penalty > least_penalty]
        shown, scale = (positive, "log") if len(positive) > 1 else (known, "linear")
        ax = axes(ax)
        ax.plot([r.misfit for r in shown], [r.penalty for r in shown], **{"marker": "o", **style})
        ax.set(xlabel="misfit", ylabel="penalty", xscale=scale, yscale=scale)
        ax.margins(0.1)  # Room for the labels.
        for result in shown[:: math.ceil(len(shown) / _MOST_LABELS)]:
            point = result.misfit, result.penalty
            ax.annotate(f"{result.weight:.3g}", point, (5, 5), textcoords="offset points")
        return ax

    def _with_values(self, *names: str) -> list[WeightedResult]:
        """Return the results in which these values are finite, each once, by rising weight."""
        known = {
            result.weight: result
            for result in self.results
            if all(math.isfinite(getattr(result, name)) for name in names)
        }
        if not known:
            raise ValueError(
                f"No result has a finite {' and '.join(names)}. Either all solves diverged, or a "
                "term has no formula for its value: give it one."
            )
        return [known[weight] for weight in sorted(known)]

    def __repr__(self) -> str:
        lines = [f"{'weight':>10} {'misfit':>11} {'penalty':>11} {'steps':>6}  status"]
        lines += [
            f"{r.weight:>10.4g} {r.misfit:>11.5g} {r.penalty:>11.5g} {r.iterations:>6}  {r.status}"
            for r in self.results
        ]
        return "\n".join(lines)
