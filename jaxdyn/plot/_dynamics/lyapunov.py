"""How estimates of Lyapunov exponents settle."""

import numpy as np
from matplotlib.axes import Axes

from ...dynamics import Lyapunov
from .._style import BLACK, COLOURS, axes

_MOST_LINES = 6


def lyapunov(result: Lyapunov, ax: Axes | None = None) -> Axes:
    """The running estimates of the six largest exponents, with two standard errors either side of the last.

    Args:
        result: A result of `jd.lyapunov`.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Raises:
        ValueError: If the run failed, or is a batch.
    """
    if not isinstance(result, Lyapunov) or result.status.code.ndim:
        raise ValueError("Give a result of jd.lyapunov, and not a batch; jd.plot.value_map draws a sweep of them.")
    if not result.status.ok:
        raise ValueError(f"There is nothing to draw. {result.status}")
    ax, ts = axes(ax), np.asarray(result.ts)
    ax.axhline(0, color=BLACK, lw=0.8)
    for i, (running, error) in enumerate(zip(np.asarray(result.running).T[:_MOST_LINES], result.stderr, strict=False)):
        ax.plot(ts, running, color=COLOURS[i], label=f"{running[-1]:.4g} ± {float(error):.2g}")
        ax.errorbar(ts[-1], running[-1], 2 * float(error), color=COLOURS[i], capsize=3)
    ax.set(xlabel="length of the run", ylabel="Lyapunov exponent")
    ax.legend(frameon=False)
    return ax
