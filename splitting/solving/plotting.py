"""Matplotlib, which is optional and slow to import."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(given: "Axes | None") -> "Axes":
    """Return `given`, or the axes of a new figure."""
    if given is not None:
        return given
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from None
    return plt.subplots(layout="constrained")[1]
