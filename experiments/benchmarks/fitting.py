"""64 starts on a predator-prey series of 21 points, against `least_squares` with `solve_ivp`."""

from collections.abc import Callable

import numpy as np

import jaxdyn as jd

from ..fitting import TRUTH, LotkaVolterra, made_up_series
from . import _fitting_scipy
from ._harness import Row, peak_megabytes, print_rows, timed

_STARTS = 64


def run() -> list[Row]:
    """Both sides minimise the same sum of squares, from the same starts, each up to three times off."""
    data = made_up_series(seed=0)
    ts, values = data.time.values, np.column_stack([data.hare, data.lynx])
    starts = np.array(list(TRUTH.values())) * 3 ** np.random.default_rng(1).uniform(-1, 1, (_STARTS, 4))
    listed = dict(zip(TRUTH, starts.T, strict=True))
    ours = timed(lambda: jd.fit(LotkaVolterra(), data, sigma="shared", starts=listed, progress=False))
    memory = peak_megabytes()
    best = values.size * float(ours.value.sigma["hare"]) ** 2
    drops = float(ours.value.log_likelihood) - ours.value.starts.log_likelihood.to_numpy()[:_STARTS]
    found = np.sum(np.exp(2 * drops / values.size) < 1.001)

    def against(name: str, search: Callable[..., float]) -> Row:
        theirs = timed(lambda: np.array([search(start, ts, values) for start in starts]), 0)
        accuracy = (
            f"best optimum from {found} starts against {np.sum(theirs.value < 1.001 * best)}; "
            f"its sums of squares differ by {abs(theirs.value.min() / best - 1):.0e}"
        )
        task = f"fit, {_STARTS} starts, with standard errors"
        return Row(task, name, ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, memory)

    return [
        against("least_squares with solve_ivp", _fitting_scipy.squares_by_differences),
        against("the same, with a Jacobian derived by hand", _fitting_scipy.squares_by_sensitivities),
    ]


if __name__ == "__main__":
    print_rows(run())
