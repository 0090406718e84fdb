"""What the figures have in common."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

# The colour-blind-safe palette of Okabe and Ito (2008).
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, YELLOW, BLACK = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
    "#000000",
)
GREY = "#BBBBBB"


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4.0)) -> Axes:
    """`ax`, or the axes of a new figure."""
    return pyplot.subplots(figsize=size, layout="compressed")[1] if ax is None else ax


def literal(text: object) -> str:
    """A user's text for a label: drawn as it is, never read as mathtext, and not hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def with_band(ax: Axes, x: Any, low: Any, middle: Any, high: Any, label: str) -> None:
    """Add a curve within a band, in the next colour and then the next dashes."""
    colour, dashes = COLOURS[len(ax.lines) % 6], ("-", "--", ":", "-.")[len(ax.lines) // 6 % 4]
    ax.plot(x, middle, color=colour, linestyle=dashes, label=literal(label) or None)
    if np.any(low != high):
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
