"""Outcome maps over the trade-off x and the mortality m, against Numba and SciPy on the same grid of traits."""

import numpy as np

import jaxdyn as jd
from jaxdyn.models import crypsis

from . import _crypsis_numba
from ._crypsis_scipy import GRID, Cell
from ._harness import Row, peak_megabytes, print_rows, timed

_LARGEST_FOR_SCIPY = 48


def _cell(model: jd.EvolutionaryModel) -> dict[str, object]:
    return {"outcome": crypsis.outcome(model)}


def _compare(model: jd.EvolutionaryModel, side: int) -> list[Row]:
    name, xs, ms = type(model).__name__, np.linspace(0.3, 3, side), np.linspace(0.02, 0.2, side)
    ours = timed(lambda: jd.sweep(_cell, model, {"x": xs, "m": ms}, progress=False)["outcome"].values)
    peak, peers = peak_megabytes(), {}

    def by_scipy() -> np.ndarray:
        names = [[Cell(name, x=x, m=m).outcome(GRID) for m in ms.tolist()] for x in xs.tolist()]
        return np.vectorize(crypsis.OUTCOMES.index)(names)

    if not isinstance(model, crypsis.PredatorChoice):
        peers["Numba"] = timed(lambda: _crypsis_numba.outcomes(isinstance(model, crypsis.PreyChoice), xs, ms))
    if side <= _LARGEST_FOR_SCIPY:
        peers["SciPy"] = timed(by_scipy, 0)
    rows = []
    for peer, theirs in peers.items():
        task, accuracy = f"{name} map, {side}×{side}", f"same class in {np.mean(ours.value == theirs.value):.2%}"
        rows.append(Row(task, peer, ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak))
    return rows


def run() -> list[Row]:
    """Each model on a small map, and two on a large one."""
    small = [(model, 48) for model in (crypsis.NoChoice(), crypsis.PredatorChoice(), crypsis.PreyChoice())]
    large = [(model, 200) for model in (crypsis.NoChoice(), crypsis.PreyChoice())]
    return [row for model, side in small + large for row in _compare(model, side)]


if __name__ == "__main__":
    print_rows(run())
