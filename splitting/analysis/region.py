"""Where a method is stable on an example, beside where it is certified."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

from spaces.arrays.inputs import BlocksLike
from splitting.analysis.linearisation import GROWTH, cycles, iteration_matrix, radius_of
from splitting.iteration.base import FixedPointOperator
from splitting.solving.plotting import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False)
class StabilityMap:
    """What `stability_map` returns. Entry (i, j) of each array belongs to `first[i]`, `second[j]`.

    Attributes:
        first: The values of the first parameter.
        second: The values of the second.
        radius: The spectral radius.
        covered: Where a theorem covers the method.
        marginal: Where errors do not grow, but some cycle for ever.
        proved: Where a theorem covers it or the search proves it; None without `prove`.
    """

    first: np.ndarray
    second: np.ndarray
    radius: np.ndarray
    covered: np.ndarray
    marginal: np.ndarray
    proved: np.ndarray | None = None

    @property
    def stable(self) -> np.ndarray:
        """Where no error grows geometrically or cycles."""
        return (self.radius <= GROWTH) & ~self.marginal

    def plot(
        self, ax: "Axes | None" = None, labels: tuple[str, str] = ("first", "second")
    ) -> "Axes":
        """Draw the certified, the merely stable, the marginal and the diverging points.

        Args:
            ax: The Matplotlib axes to draw on, new ones by default.
            labels: The names of the two parameters.

        Returns:
            The axes.
        """
        ax = axes(ax)
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        kinds = {
            "diverges": "#f2d0c4",
            "stable here, not certified": "#bcd9ee",
            "certified, yet diverges": "#d00000",
            "certified": "#3b7fb6",
            "marginal: cycles": "#e9c46a",
            "proved by search": "#6dbf8b",
        }
        index = np.where(self.marginal & ~self.covered, 4, self.stable + 2 * self.covered)
        if self.proved is not None:
            index = np.where(self.proved & ~self.covered, np.where(self.stable, 5, 2), index)
        colours = ListedColormap(list(kinds.values()))
        ax.pcolormesh(self.first, self.second, index.T, cmap=colours, vmin=-0.5, vmax=5.5)
        shown = (kind for k, kind in enumerate(kinds.items()) if k in index)
        ax.legend(handles=[Patch(color=colour, label=name) for name, colour in shown])
        ax.set(xlabel=labels[0], ylabel=labels[1])
        return ax

    def __repr__(self) -> str:
        return (
            f"StabilityMap: of {self.radius.size} points, {self.stable.sum()} are stable and "
            f"{self.covered.sum()} certified"
            + ("" if self.proved is None else f", or {self.proved.sum()} with the search")
            + (f"; {self.marginal.sum()} cycle without converging" if self.marginal.any() else "")
        )


def stability_map(
    method: Callable[[float, float], FixedPointOperator],
    first: ArrayLike,
    second: ArrayLike,
    x0: BlocksLike | None = None,
    y0: BlocksLike | None = None,
    *,
    prove: bool = False,
) -> StabilityMap:
    """Chart where a method with two parameters converges, and where it is certified.

    Args:
        method: `method(a, b)` returns the method, or a list with one for each example; the worst
            then counts.
        first: The values of a.
        second: The values of b.
        x0: The start for x, at which the step is linearised.
        y0: The start for y.
        prove: Also mark where `T.proved()` succeeds. A proof uses all that is known of an example,
            so add one with nonsmooth terms to see what holds for all problems.

    Returns:
        The spectral radius and the verdicts for each pair, with `plot()`.

    Raises:
        ValueError: `first` or `second` is no list of numbers.
    """
    grids = [np.array(values, dtype=float) for values in (first, second)]
    if any(grid.ndim != 1 or not grid.size for grid in grids):
        raise ValueError("`first` and `second` must be lists of numbers, as from `np.linspace`.")
    radius, covered, marginal, proved = [], [], [], []
    for a, b in itertools.product(*(grid.tolist() for grid in grids)):
        made = method(a, b)
        operators: list[FixedPointOperator] = made if isinstance(made, (list, tuple)) else [made]  # type: ignore[assignment]
        spectra = np.concatenate(
            [np.linalg.eigvals(iteration_matrix(T, x0, y0)) for T in operators]
        )
        radius.append(radius_of(spectra))
        marginal.append(radius[-1] <= GROWTH and cycles(spectra))
        covered.append(all(T.covered for T in operators))
        # An example that diverges settles it, and a search that fails is the slow kind.
        is_open = prove and radius[-1] <= GROWTH and not marginal[-1]
        proved.append(covered[-1] or (is_open and all(T.proved().covered for T in operators)))
    shape = grids[0].size, grids[1].size
    arrays = [np.reshape(a, shape) for a in (radius, covered, marginal, proved)]
    return StabilityMap(grids[0], grids[1], *(arrays if prove else arrays[:-1]))
