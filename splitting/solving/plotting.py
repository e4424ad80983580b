"""Matplotlib, which is optional and slow to import."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_INCHES = 1.7  # The least height at which a label fits beside its panel.


def axes(given: "Axes | None") -> "Axes":
    """Return `given`, or the axes of a new figure."""
    if given is None:
        return panels(1)[0]
    if not hasattr(given, "plot"):
        hint = f" To draw a record, write `record={given!r}`." if isinstance(given, str) else ""
        raise TypeError(f"`ax` must be one Matplotlib `Axes`, not {type(given).__name__}.{hint}")
    return given


def panels(count: int) -> "list[Axes]":
    """Return the axes of a new figure, one above the other, with a common horizontal scale."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from None
    width, height = plt.rcParams["figure.figsize"]
    size = width, max(height, count * _PANEL_INCHES)
    _, grid = plt.subplots(count, sharex=True, squeeze=False, layout="constrained", figsize=size)
    return list(grid[:, 0])
