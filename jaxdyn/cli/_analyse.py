"""`jaxdyn analyse`."""

import concurrent.futures
import json
import math
import sys
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from .. import evolution
from ..dynamics._parameters import parameter_values
from ..evolution._calling import check_model
from ..evolution._model import Evolving, trait_range
from ._app import FigurePath, ModelName, Settings, app
from ._loading import load_model, parse_value
from ._output import figure_path, save_figure, writable

_FIELDS = ("trait", "kind", "curvature", "slope", "invadable", "invader", "invader_fitness", "cycling")


@app.command(context_settings={"allow_extra_args": True})
def analyse(
    context: typer.Context,
    name: ModelName,
    settings: Settings = None,
    out: FigurePath = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON instead of a table; --json FILE writes it.")
    ] = False,
    bounds: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="Search only this range of a scalar trait.")
    ] = None,
    guess: Annotated[str | None, typer.Option(metavar="X1,X2", help="Where to start, for a vector trait.")] = None,
    cycles: Annotated[bool, typer.Option(help="Follow residents that cycle, or treat them as an error.")] = True,
) -> None:
    """Find and classify the singular points, and draw the pairwise invasibility plot."""
    extra = context.args
    if len(extra) > as_json or any("=" in word for word in extra):
        raise ValueError(f"Unexpected argument {extra[-1]!r}. Each parameter needs its own --set.")
    json_file = writable(Path(extra[0])) if extra else None
    model = load_model(name, settings)
    check_model(model)
    figure = figure_path(out, model, "analysis")
    if trait_range(model)[0].ndim:
        if bounds is not None:
            raise ValueError("--bounds is for a scalar trait; for a vector trait give --guess.")
        from ._analyse_vector import analyse_vector

        text, found = analyse_vector(model, None if guess is None else parse_value(guess), figure, cycles)
    else:
        if guess is not None:
            raise ValueError("--guess is for a vector trait; all the singular points of a scalar trait are found.")
        text, found = _analyse_scalar(model, None if bounds is None else parse_value(bounds), figure, cycles)

    document = {"model": name, "parameters": parameter_values(model), **found, "figure": str(figure)}
    encoded = json.dumps(_plain(document), indent=2, allow_nan=False)
    if json_file is not None:
        json_file.write_text(encoded + "\n", encoding="utf-8")
    print(encoded if as_json and json_file is None else f"{model!r}\n\n{text}\n")
    print(f"Saved {figure}" + (f" and {json_file}" if json_file else ""), file=sys.stderr if as_json else sys.stdout)


def _analyse_scalar(model: Evolving, bounds: Any, figure: Path, cycles: bool) -> tuple[str, dict[str, Any]]:
    # The time goes into compiling, so the two results compile side by side.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        search = pool.submit(evolution.singular_points, model, bounds=bounds, cycles=cycles)
        invasibility = evolution.pip(model, bounds=bounds, cycles=cycles, throw=False)
        from .. import plot

        points = search.result()
    points = jax.device_get(points)
    ax = plot.pip(invasibility, points)
    ax.set_title(type(model).__name__)
    save_figure(ax.figure, figure)
    return repr(points), {
        "singular_points": [{field: getattr(point, field) for field in _FIELDS} for point in points],
        "neutral": points.neutral,
        "gaps": [{"from": low, "to": high, "status": why.name} for low, high, why in points.gaps],
    }


def _plain(value: Any) -> Any:
    """Arrays as lists, and NaN and infinity as null, which is all that JSON has for them."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
