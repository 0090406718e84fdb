"""Holmér's Figs 2 and 3: the four kinds of invasibility plot, and maps of the outcome in all three models."""

from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Int
from matplotlib import pyplot

import jaxdyn as jd
from jaxdyn.models import crypsis

from ._crypsis_boundaries import boundaries
from ._script import Claim, run_script, save

MODELS = {"no choice": crypsis.NoChoice, "predator choice": crypsis.PredatorChoice, "prey choice": crypsis.PreyChoice}
# The paper's axis ranges, and the parameters of its Fig. 2, are not in its text. These are ours.
RANGES = {"a_max": (0.03, 1.0), "m": (0.02, 0.2), "x": (0.3, 3.0), "D": (0.02, 1.0)}
PLANES = [("a_max", "m"), ("x", "m"), ("D", "m"), ("a_max", "D"), ("a_max", "x"), ("x", "D")]
EXAMPLES = {
    "intermediate_ess": {"x": 2, "D": 0.6},
    "intermediate_branching": {"m": 0.15},
    "specialist_branching": {},
    "specialist_ess": {"a_max": 1, "D": 0.5},
}
LABELS = {name: name.replace("_", " ").replace("ess", "ESS") for name in crypsis.OUTCOMES}
NEUTRAL, MIDDLE_ESS, MIDDLE_BRANCHING, SPECIALIST_BRANCHING, SPECIALIST_ESS = range(5)

Curves = dict[tuple[str, str], list[jd.BifurcationCurve]]


def _cell(model: jd.EvolutionaryModel) -> dict[str, object]:
    return {"outcome": crypsis.outcome(model)}


def _axis(name: str, size: int) -> np.ndarray:
    return (np.geomspace if name == "a_max" else np.linspace)(*RANGES[name], size)


def _figure_2(out: Path) -> list[str]:
    figure, axes = pyplot.subplots(2, 2, figsize=(11.5, 7.6), layout="constrained")
    found = []
    for letter, ax, changes in zip("ABCD", axes.flat, EXAMPLES.values(), strict=True):
        model = crypsis.NoChoice().replace(**changes)
        found.append(crypsis.OUTCOMES[crypsis.outcome(model)])
        jd.plot.pip(jd.pip(model, n=401), jd.singular_points(model), ax)
        settings = ", ".join(f"{name} = {value}" for name, value in changes.items()) or "defaults"
        ax.set_title(f"{letter}  {LABELS[found[-1]]} ({settings})", loc="left", fontsize="medium")
    save(figure, out, "fig2", "Fig. 2. The four kinds of invasibility plot, in the model with no choice.")
    return found


def _maps(out: Path, size: int) -> dict[tuple[str, str], list[xr.DataArray]]:
    """The six planes of a model form one table of parameter sets, so that each model compiles once."""
    maps: dict[tuple[str, str], list[xr.DataArray]] = {plane: [] for plane in PLANES}
    for cls in MODELS.values():
        defaults = {name: float(getattr(cls(), name)) for name in RANGES}
        table = [defaults | {p: a, q: b} for p, q in PLANES for a in _axis(p, size) for b in _axis(q, size)]
        outcomes = jd.sweep(_cell, cls(), table, store=out / f"{cls.__name__}_{size}.zarr")["outcome"].values
        for plane, values in zip(PLANES, outcomes.reshape(-1, size, size), strict=True):
            maps[plane].append(xr.DataArray(values, [(name, _axis(name, size)) for name in plane]))
    return maps


def _figure_3(maps: dict[tuple[str, str], list[xr.DataArray]], curves: Curves, out: Path) -> None:
    figure, axes = pyplot.subplots(6, 3, figsize=(11, 15), layout="constrained")
    shown = max(int(panel.max()) for row in maps.values() for panel in row) + 1
    labels = list(LABELS.values())[:shown]
    for i, (ax, panel) in enumerate(zip(axes.flat, sum(maps.values(), []), strict=True)):
        jd.plot.outcome_map(panel, labels, ax, legend=i == 2 and "all")
        ax.set_title(f"{chr(ord('A') + i)}  {list(MODELS)[i % 3]}", loc="left", fontsize="medium")
    for ax, (plane, found) in zip(axes[:, 0], curves.items(), strict=True):
        jd.plot.bifurcation_curves(found, ax, legend=False, color="black", linewidth=1)
        ax.set(xlabel=plane[0], ylabel=plane[1])
    caption = "Fig. 3. Outcomes over six pairs of parameters, in each of the three models. "
    save(figure, out, "fig3", caption + "The lines in the first column are found by continuation.")


def _exact_boundary(curves: Curves) -> Claim:
    """The intermediate point is an ESS if D > xq/(x - 1), where q is the prey's growth rate without predation."""
    model, gaps = crypsis.NoChoice(), []
    for plane, found in curves.items():
        for curve in found:
            if curve.kind == "evolutionary_stability" and np.allclose(curve.states.trait, 0.5):
                values = {name: getattr(model, name) for name in RANGES}
                a_max, m, x, D = (values | dict(zip(plane, curve.parameters.values(), strict=True))).values()
                q = model.r * (1 - m / (model.c - m * model.h) / (a_max * 0.5**x) / model.K)
                gaps.append(np.max(np.abs(D * (x - 1) - x * q)))
    computed = f"off by {max(gaps):.0e} on {len(gaps)} curves"
    return Claim("The edge of the intermediate ESS", "D = xq/(x - 1) (derived)", computed, "1e-8", max(gaps) < 1e-8)


def _branches(outcomes: Int[np.ndarray, "..."]) -> float:
    return float(np.isin(outcomes, (MIDDLE_BRANCHING, SPECIALIST_BRANCHING)).mean())


def _claims(examples: list[str], maps: dict[tuple[str, str], list[xr.DataArray]]) -> list[Claim]:
    every = np.array([[panel.values for panel in row] for row in maps.values()])  # [plane, model, first, second]
    agree = np.all(every == every[:, :1], axis=1).mean()
    specialists = (every == SPECIALIST_ESS).mean(axis=(0, 2, 3))
    by_x, by_d = maps["x", "D"], np.array([panel.values for panel in maps["x", "D"]])
    strong = np.concatenate([panel.sel(x=slice(None, 1)).values.ravel() for panel in maps["x", "m"] + by_x])
    weak = np.concatenate([panel.where(panel.x > 1).values.ravel() for panel in maps["x", "m"] + by_x])
    middle = int(np.sum(weak == MIDDLE_ESS)), int(np.sum(strong == MIDDLE_ESS))
    rising = np.array([panel.values for panel in maps["a_max", "m"]])
    ordered = np.all(np.diff(rising, axis=1) >= 0, axis=1).mean()
    low, high = _branches(by_d[:, :, 0]), _branches(by_d[:, :, -1])
    others, failed = np.sum(every > SPECIALIST_ESS), np.sum(every < NEUTRAL)
    return [
        Claim(
            "Fig. 2 shows four outcomes", "4", str(len(set(examples))), "each as labelled", examples == list(EXAMPLES)
        ),
        Claim(
            "There are no other outcomes",
            "none",
            f"{np.mean(every == NEUTRAL):.1%} neutral, {others} other and {failed} unsolved of {every.size:,}",
            "none but neutral",
            bool(others + failed == 0),
        ),
        Claim(
            "Predation leads from ESS by branching to specialists",
            "yes",
            f"in order in {ordered:.0%} of rows",
            "over 90%",
            ordered > 0.9,
        ),
        Claim(
            "An intermediate ESS needs a weak trade-off",
            "yes",
            f"{middle[0]} cells with x > 1, {middle[1]} with x ≤ 1",
            "some, and none",
            middle[0] > 0 and middle[1] == 0,
        ),
        Claim(
            "A strong trade-off gives a specialist ESS",
            "yes",
            f"{np.sum(strong == SPECIALIST_ESS)} of {strong.size} cells with x ≤ 1",
            "some",
            bool(np.any(strong == SPECIALIST_ESS)),
        ),
        Claim("The models differ little", "yes", f"all agree in {agree:.0%} of cells", "over 75%", agree > 0.75),
        Claim(
            "Habitat choice gives more specialist ESSs",
            "yes",
            ", ".join(f"{share:.1%}" for share in specialists),
            "fewest with no choice",
            bool(specialists.argmin() == 0),
        ),
        Claim(
            "Low dispersal favours branching",
            "slightly",
            f"{low:.0%} at D = 0.02, {high:.0%} at 1",
            "falls",
            low > high,
        ),
    ]


def run(out: Path, quick: bool) -> list[Claim]:
    """Draw both figures, with 100×100 cells a panel or 24×24 if `quick`, and check the paper's claims."""
    examples, maps = _figure_2(out), _maps(out, 24 if quick else 100)
    curves = {plane: boundaries(plane, [_axis(name, 9) for name in plane]) for plane in PLANES}
    _figure_3(maps, curves, out)
    return [*_claims(examples, maps), _exact_boundary(curves)]


if __name__ == "__main__":
    run_script("crypsis", __doc__, run)
