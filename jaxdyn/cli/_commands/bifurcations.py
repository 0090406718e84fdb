"""`jaxdyn bifurcations`."""

import contextlib
import sys
from typing import Annotated, Any

import typer
from typer import Option

import jaxdyn as jd

from .._app import AsJson, FigurePath, JsonCommand, ModelName, Settings, app, json_file
from .._loading import load_model, parse_value
from .._output import FigureFile, present
from .._paths import declare_outputs, writable
from .simulate import _first_state

_MOST_PANELS = 6


@app.command("bifurcations", cls=JsonCommand)
def bifurcations_command(
    context: typer.Context,
    name: ModelName,
    vary: Annotated[str, Option(metavar="NAME=LOW:HIGH", help="The parameter and its span, as in K=0.5:6.")],
    settings: Settings = None,
    lower: Annotated[str, Option(help="The least state of interest: one number, or one for each state.")] = "0",
    upper: Annotated[str | None, Option(help="How far up to seek equilibria. [default: at every scale]")] = None,
    start: Annotated[
        str | None, Option(help="A state, as in 30,4. It fixes any conserved totals, or starts a forced model.")
    ] = None,
    traits: Annotated[
        str | None, Option(help="The morphs of an evolutionary model, as in 0.2,0.8. [default: one, mid-range]")
    ] = None,
    state: Annotated[list[str] | None, Option(help="A state to draw. [default: the first six]")] = None,
    cycles: Annotated[bool, Option(help="Follow cycles too.")] = True,
    doublings: Annotated[int, Option(min=0, help="How many times in a row to switch to a new cycle.")] = 3,
    out: FigurePath = None,
    as_json: AsJson = False,
) -> None:
    """Follow the equilibria and the cycles through a parameter, and draw the bifurcation diagram."""
    destination, (parameter, span) = json_file(context), _span(vary)
    declare_outputs(out=out, json=destination)
    model = load_model(name, settings)
    if not isinstance(model, jd.Model):
        raise ValueError(
            f"{type(model).__name__} is not a jd.Model or a jd.EvolutionaryModel, so it has no equilibria."
        )
    figure, first = FigureFile(out, model, "bifurcations"), None
    if start is not None or traits is not None or isinstance(model, jd.EvolutionaryModel):
        with contextlib.redirect_stdout(sys.stderr):
            first = _first_state(model, start, traits)
    destination = destination and writable(destination)
    box = {"lower": parse_value(lower), "upper": None if upper is None else parse_value(upper)}
    diagram = jd.bifurcations(model, parameter, span, **box, start=first, cycles=cycles, doublings=doublings)
    if not (diagram.branches or diagram.cycles):
        raise jd.SolverError(str(diagram.status), diagram.status)
    figure.save(_draw(diagram, state, type(model).__name__))
    present(name, model, repr(diagram), _document(diagram), figure.path, as_json=as_json, destination=destination)


def _span(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise ValueError(f"--vary takes NAME=LOW:HIGH, as in K=0.5:6, not {text!r}.") from None
    return name.strip(), (low, high)


def _draw(diagram: "jd.BifurcationDiagram", states: list[str] | None, title: str) -> Any:
    from matplotlib import pyplot

    states = states or list((*diagram.branches, *diagram.cycles)[0].names[:_MOST_PANELS])
    figure = pyplot.figure(figsize=(7.5, 1.4 + 2.2 * len(states)), layout="constrained")
    panels = figure.subplots(len(states), sharex=True, squeeze=False)[:, 0]
    for ax, state in zip(panels, states, strict=True):
        jd.plot.bifurcation_diagram(diagram, state, ax).legend().remove()
        ax.label_outer()
    panels[0].set_title(title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _document(diagram: "jd.BifurcationDiagram") -> dict[str, Any]:
    def point(found: Any) -> dict[str, Any]:
        row = {"kind": found.kind, "parameter": found.parameter}
        if isinstance(found, jd.CycleBifurcation):
            return row | {"of": "cycle", "period": found.period}
        row |= {"of": "equilibrium", "state": found._event.z[:-1]}
        return row | ({"criticality": found.criticality} if found.kind == "hopf" else {})

    def common(branch: Any) -> dict[str, Any]:
        return {"parameter": branch.parameter, "stable": branch.stable, "status": branch.status.name}

    def extremes(branch: jd.CycleBranch) -> dict[str, Any]:
        low, high = (branch._columns[side][: int(branch.count)] for side in ("low", "high"))
        return {"period": branch.period, "minima": low, "maxima": high, "ends": branch.ends}

    return {
        "varied": diagram.parameter_name,
        "states": (*diagram.branches, *diagram.cycles)[0].names,
        "status": diagram.status.name,
        "bifurcations": [point(found) for found in diagram.bifurcations],
        "equilibria": [common(branch) | {"states": branch._y[: int(branch.count)]} for branch in diagram.branches],
        "cycles": [common(branch) | extremes(branch) for branch in diagram.cycles],
    }
