"""`jaxdyn evolve`."""

from typing import Annotated, Any

import numpy as np
import typer

from .. import evolution
from ..evolution._calling import check_model
from ..evolution._model import Evolving, trait_range
from ._app import AsJson, FigurePath, ModelName, Settings, app
from ._loading import load_model, parse_value
from ._output import figure_path, json_file, present, save_figure

_TIMES = 501
_LONGEST = 1e6
_START = (0.62, 0.77, 0.69)  # shares of the range: off the middle, where a symmetric model rests


@app.command(context_settings={"allow_extra_args": True})
def evolve(
    context: typer.Context,
    name: ModelName,
    settings: Settings = None,
    start: Annotated[
        list[str] | None,
        typer.Option(metavar="TRAIT", help="A morph to start from, as 0.2 or 0.6,0.85. Repeat it for several."),
    ] = None,
    time: Annotated[
        float | None, typer.Option(help="How long to run. By default until the traits rest, or 1e6.")
    ] = None,
    covariance: Annotated[str, typer.Option(help="The mutational variance, one per trait, or a matrix.")] = "1",
    branching: Annotated[bool, typer.Option(help="Split morphs at branching points.")] = True,
    max_morphs: Annotated[int, typer.Option(help="The most morphs that may live at once.")] = 8,
    invasions: Annotated[bool, typer.Option(help="Let in a distant mutant that can invade.")] = False,
    cycles: Annotated[bool, typer.Option(help="Follow residents that cycle, or stop where they do.")] = True,
    out: FigurePath = None,
    as_json: AsJson = False,
) -> None:
    """Follow the canonical equation, print what happens, and draw the evolutionary tree."""
    destination = json_file(context.args, as_json)
    if time is not None and not 0 < time < np.inf:
        raise ValueError(f"--time must be above 0, not {time:g}.")
    model = load_model(name, settings)
    check_model(model)
    figure, traits = figure_path(out, model, "evolution"), _morphs(model, start)

    def run(ts: np.ndarray) -> evolution.Evolution:
        options: dict[str, Any] = {"max_morphs": max_morphs, "invasions": invasions, "cycles": cycles}
        return evolution.evolve(model, traits, ts, parse_value(covariance), branching, **options)

    if time is None:
        time = _time_to_rest(run(np.append(0, np.geomspace(1 / _LONGEST, _LONGEST, _TIMES - 1))))
    result = run(np.linspace(0, time, _TIMES))
    from .. import plot

    ax = plot.evolutionary_tree(result)
    ax.set_title(type(model).__name__)
    save_figure(ax.figure, figure)

    events = [vars(event) | {"cause": event.cause.name if event.cause is not None else None} for event in result.events]
    found = {field: getattr(result, field) for field in ("outcome", "reached", "final", "ts", "traits")}
    present(name, model, repr(result), {"events": events, **found}, figure, as_json=as_json, destination=destination)


def _morphs(model: Evolving, start: list[str] | None) -> Any:
    lower, upper = np.asarray(trait_range(model))
    if start:
        given = [parse_value(text) for text in start]
        return given[0] if len(given) == 1 else given
    if not np.all(np.isfinite(upper - lower)):
        raise ValueError(f"The trait of {type(model).__name__} is unbounded, so give --start.")
    return lower + (upper - lower) * np.resize(_START, lower.shape)


def _time_to_rest(result: evolution.Evolution) -> float:
    """A time by which all but a thousandth of the motion, and every event, is over."""
    if result.outcome != "finished":
        return 1.05 * float(result.reached) or 1.0
    ts, traits = np.asarray(result.ts), np.asarray(result.traits).reshape(_TIMES, -1)
    left = np.max(np.nan_to_num(np.abs(traits - traits[-1])), axis=1)
    moving = [*ts[left > 1e-3 * left.max()], *(event.time for event in result.events)]
    return min(1.2 * max(moving, default=0.0), ts[-1]) or 1.0
