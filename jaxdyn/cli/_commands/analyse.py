"""`jaxdyn analyse`."""

from typing import Annotated, Any

import typer

import jaxdyn as jd

from .._app import AsJson, Duration, FigurePath, JsonCommand, ModelName, Seed, Settings, app, json_file
from .._loading import load_model, long_run, parse_by_guild, parse_value
from .._output import FigureFile, present
from .._paths import declare_outputs, writable

_FIELDS = ("trait", "kind", "curvature", "slope", "invadable", "invader", "invader_fitness", "cycling", "stderr")


@app.command(cls=JsonCommand)
def analyse(
    context: typer.Context,
    name: ModelName,
    settings: Settings = None,
    out: FigurePath = None,
    as_json: AsJson = False,
    bounds: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="Search only this range of a scalar trait.")
    ] = None,
    guess: Annotated[
        str | None,
        typer.Option(metavar="X1,X2", help="Where to start, for a vector trait; for guilds, plant=0.5,grazer=0.3."),
    ] = None,
    cycles: Annotated[bool, typer.Option(help="Follow residents that cycle, or treat them as an error.")] = True,
    seed: Seed = 0,
    duration: Duration = None,
) -> None:
    """Find and classify the singular points, and draw the pairwise invasibility plot."""
    from ...evolution._calling import check_model
    from ...evolution._guild import trait_range

    destination = json_file(context)
    declare_outputs(out=out, json=destination)
    model = load_model(name, settings)
    check_model(model, guilds=True)
    destination = destination and writable(destination)
    figure = FigureFile(out, model, "analysis")
    options = long_run(model, seed, duration) | {"cycles": cycles}
    if isinstance(model, jd.CoevolutionModel) or trait_range(model)[0].ndim:
        if bounds is not None:
            raise ValueError("--bounds is for a scalar trait; for a vector trait give --guess.")
        from .analyse_vector import analyse_vector

        text, found = analyse_vector(model, None if guess is None else parse_by_guild(guess), figure, options)
    else:
        if guess is not None:
            raise ValueError("--guess is for a vector trait; all the singular points of a scalar trait are found.")
        text, found = _analyse_scalar(model, None if bounds is None else parse_value(bounds), figure, options)

    present(name, model, text, found, figure.path, as_json=as_json, destination=destination)


def _analyse_scalar(model: Any, bounds: Any, figure: FigureFile, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    import jax

    from ..._core.interrupts import DaemonPool

    # The time goes into compiling, so the two results compile side by side.
    with DaemonPool() as pool:
        search = pool.submit(jd.singular_points, model, bounds=bounds, **options)
        invasibility = jd.pip(model, bounds=bounds, throw=False, **options)
        from ... import plot

        points = search.result()
    points = jax.device_get(points)
    ax = plot.pip(invasibility, points)
    ax.set_title(type(model).__name__)
    figure.save(ax.figure)
    return repr(points), {
        "singular_points": [{field: getattr(point, field) for field in _FIELDS} for point in points],
        "neutral": points.neutral,
        "gaps": [{"from": low, "to": high, "status": why.name} for low, high, why in points.gaps],
    }
