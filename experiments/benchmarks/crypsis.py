"""A 48×48 outcome map over the trade-off x and the mortality m, against a SciPy script on the same trait grid."""

import numpy as np

import jaxdyn as jd
from jaxdyn.models import crypsis

from ._crypsis_scipy import GRID, Cell
from ._harness import Row, peak_megabytes, print_rows, timed

SIZE = 48
AXES = {"x": np.linspace(0.3, 3, SIZE), "m": np.linspace(0.02, 0.2, SIZE)}


def _cell(model: jd.EvolutionaryModel) -> dict[str, object]:
    return {"outcome": crypsis.outcome(model)}


def _compare(model: jd.EvolutionaryModel) -> Row:
    name = type(model).__name__
    ours = timed(lambda: jd.sweep(_cell, model, AXES, progress=False)["outcome"].values)
    peak = peak_megabytes()
    theirs = timed(
        lambda: [[Cell(name, x=x, m=m).outcome(GRID) for m in AXES["m"].tolist()] for x in AXES["x"].tolist()], 0
    )
    same = np.mean(np.array(crypsis.OUTCOMES)[ours.value] == np.array(theirs.value))
    accuracy = f"same class in {same:.2%}"
    return Row(
        f"{name} map, {SIZE}×{SIZE}", "SciPy", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak
    )


def run() -> list[Row]:
    """One row per model."""
    return [_compare(model) for model in (crypsis.NoChoice(), crypsis.PredatorChoice(), crypsis.PreyChoice())]


if __name__ == "__main__":
    print_rows(run())
