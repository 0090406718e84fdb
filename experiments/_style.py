"""The colours of the figures, from the colour-blind-safe palette of Okabe and Ito (2008)."""

from matplotlib import pyplot
from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = COLOURS = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLACK, GREY = "#000000", "#BBBBBB"


def new_axes(size: tuple[float, float] = (5.5, 4.0)) -> Axes:
    """The axes of a new figure."""
    return pyplot.subplots(figsize=size, layout="compressed")[1]
