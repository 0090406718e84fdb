"""`jaxdyn sweep`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jaxdyn as jd

from .._app import FigurePath, ModelName, Settings, app
from .._loading import load_model, parse_by_guild
from .._output import FigureFile, write_csv
from .._paths import declare_outputs, writable

_MOST_VALUES = 10**8
_FORMS = "NAME=FROM:TO:COUNT, NAME=FROM:TO:COUNT:log or NAME=A,B,C"


@app.command()
def sweep(
    name: ModelName,
    vary: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUES", help=f"An axis: {_FORMS}.")] = None,
    table: Annotated[Path | None, typer.Option(help="A CSV file of parameter sets, in place of --vary.")] = None,
    settings: Settings = None,
    store: Annotated[Path | None, typer.Option(help="A Zarr folder for the result. The same command resumes.")] = None,
    out: FigurePath = None,
    csv: Annotated[Path | None, typer.Option(help="Also write a CSV file, with a row per cell.")] = None,
    start: Annotated[
        str | None, typer.Option(metavar="A,B", help="Find the equilibrium or singular point near this guess.")
    ] = None,
    function: Annotated[
        str | None, typer.Option(metavar="NAME", help="Compute this function of the model's file instead.")
    ] = None,
    replicates: Annotated[int | None, typer.Option(help="Runs per parameter set, of --function(model, key).")] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the key; 0 with --replicates.")] = None,
    batch_size: Annotated[int | None, typer.Option(help="The most cells in one piece of work.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    check_code: Annotated[bool, typer.Option(help="Refuse a store that other equations made.")] = True,
) -> None:
    """Map a model's evolutionary outcome, or its equilibrium, over parameter values."""
    from ...data._table import read_numbers
    from ...sweeps._store import count_statuses
    from .sweep_functions import function_for
    from .sweep_output import csv_rows, draw, summary

    declare_outputs(store, out=out, csv=csv)
    if bool(vary) == (table is not None):
        raise ValueError("Say what to vary, as in --vary m=0.02:0.2:100, or give --table; not both.")
    axes = _axes(vary or []) if table is None else read_numbers(table)
    for setting in settings or ():
        if (fixed := setting.partition("=")[0].strip()) in axes:
            raise ValueError(f"{fixed} is both set and varied.")
    seed = 0 if seed is None and replicates is not None else seed
    if seed is not None and function is None:
        raise ValueError("--replicates and --seed need --function, which names a function of (model, key).")
    model = load_model(name, settings)
    fn = function_for(model, name, function, None if start is None else parse_by_guild(start))
    figure_file, csv = FigureFile(out, model, "sweep"), csv and writable(csv)

    with _client(scheduler) as client:
        result = jd.sweep(
            fn, model, axes, replicates, seed, store, client, batch_size=batch_size, check_code=check_code
        )
    print(summary(result))
    if store is not None:
        print(f"Saved {store}")
    if csv is not None:
        write_csv(csv, csv_rows(result))
        print(f"Saved {csv}")
    if not count_statuses(result["status"])[0]:
        raise ValueError("Every cell failed.")
    if (figure := draw(result)) is not None:
        print(f"Saved {figure_file.save(figure)}")


def _axes(texts: list[str]) -> dict[str, np.ndarray]:
    axes = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if name in axes:
            raise ValueError(f"{name} is varied twice.")
        axes[name] = _values(values, text)
    return axes


def _values(values: str, text: str) -> np.ndarray:
    malformed = ValueError(f"--vary takes {_FORMS}, not {text!r}.")
    try:
        if ":" not in values:
            return np.array([float(value) for value in values.split(",")])
        first, last, count, *spacing = values.split(":")
        first, last, count = float(first), float(last), int(count)
    except ValueError:
        raise malformed from None
    if spacing not in ([], ["log"]) or not np.isfinite([first, last]).all():
        raise malformed
    if not 1 <= count <= _MOST_VALUES:
        raise ValueError(f"The count in --vary {text} must be from 1 to {_MOST_VALUES:,}.")
    if spacing and min(first, last) <= 0:
        raise ValueError(f"The ends of a log-spaced axis must be positive, not as in --vary {text}.")
    return (np.geomspace if spacing else np.linspace)(first, last, count)


def _client(scheduler: str | None) -> Any:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask; install 'jaxdyn[dask]'.") from None
    return Client(scheduler)
