"""`jaxdyn fit`."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import fitting
from ..fitting._coordinates import split_names
from ._app import FigurePath, ModelName, Settings, app
from ._loading import load_model, parse_value
from ._output import figure_path, save_figure

_READING = "time series columns replicates missing header skip sep decimal encoding dayfirst date_format sheet"
_FITTING = "initial free_initial bounds noise sigma starts max_steps free"


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


@app.command()
def fit(
    model: ModelName,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CSV, TSV or xlsx; one series or more each.")],
    free: Annotated[str | None, _option("The parameters to estimate; all by default.", "A,B")] = None,
    settings: Settings = None,
    noise: Annotated[str, _option("lognormal (the default), normal or poisson.")] = "lognormal",
    sigma: Annotated[str | None, _option("The noise's known standard deviation, or 'shared'.")] = None,
    columns: Annotated[list[str] | None, _option("A column to fit; repeat for each.", "[STATE=]COLUMN")] = None,
    initial: Annotated[list[str] | None, _option("A guess at an initial state.", "STATE=VALUE")] = None,
    free_initial: Annotated[str, _option("The initial states to estimate: all, none, or names.", "A,B")] = "all",
    bounds: Annotated[list[str] | None, _option("A range; leave out an end for no bound.", "NAME=LOW:HIGH")] = None,
    between: Annotated[str | None, _option("Fit only these times.", "FROM:TO")] = None,
    starts: Annotated[int, typer.Option(help="How many starts to search from.")] = 16,
    max_steps: Annotated[int, typer.Option(help="The most steps of a search.")] = 200,
    profile: Annotated[str | None, _option("Also print these profile likelihoods.", "A,B")] = None,
    out: FigurePath = None,
    time: Annotated[str | None, _option("The column of times.")] = None,
    series: Annotated[str | None, _option("The column that tells series apart.")] = None,
    replicates: Annotated[bool, typer.Option("--replicates", help="Keep rows with the same time.")] = False,
    missing: Annotated[list[str] | None, _option("Another mark of a missing value.")] = None,
    header: Annotated[int | None, _option("The line that names the columns.")] = None,
    skip: Annotated[list[int] | None, _option("A line to leave out.")] = None,
    sep: Annotated[str | None, _option("The separator.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("The code page.")] = None,
    dayfirst: Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")] = None,
    date_format: Annotated[str | None, _option("The dates' strptime format.")] = None,
    sheet: Annotated[str | None, _option("The name of the workbook's sheet.")] = None,
) -> None:
    """Fit a model to time series: print the estimates, and draw the data with the fit."""
    built = load_model(model, settings)
    path = figure_path(out, built, "fit")
    pairs = [text.split("=", 1) if "=" in text else [text, text] for text in columns or ()]
    span = slice(*_range(between, "--between")) if between else slice(None)
    guesses = {name: parse_value(value) for name, value in _pairs(initial, "--initial")}
    with _reworded() as printed:
        tables = [
            fitting.read_series(
                file,
                time=time,
                columns=[column.strip() for _, column in pairs] or None,
                series=series,
                replicates=replicates,
                missing=missing or (),
                header=header,
                skip=skip or (),
                sep=sep,
                decimal=decimal,
                encoding=encoding,
                dayfirst=dayfirst,
                date_format=date_format,
                sheet=sheet,
            ).sel(time=span)
            for file in files
        ]
        labels = [file.stem for file in files]
        labels = labels if len(set(labels)) == len(labels) else [f"{i} {file}" for i, file in enumerate(files, 1)]
        result = fitting.fit(
            built,
            tables[0] if len(tables) == 1 else dict(zip(labels, tables, strict=True)),
            free,
            noise.lower(),
            initial=guesses or None,
            free_initial={"all": True, "none": False}.get(free_initial, free_initial),
            sigma=None if sigma is None else parse_value(sigma),
            columns={state.strip(): column.strip() for state, column in pairs if state != column} or None,
            bounds={name: _range(text, "--bounds") for name, text in _pairs(bounds, "--bounds")},
            starts=starts,
            max_steps=max_steps,
        )
        printed += result.warnings
    print(_with_flags(repr(result)), flush=True)

    from .. import plot

    save_figure(plot.fit(result).figure, path)
    for name in split_names(profile or ""):
        print(f"\n{result.profile(name)}")
    print(f"Saved {path}")


@contextlib.contextmanager
def _reworded() -> Iterator[list[str]]:
    """Pass on errors and warnings in this command's words, but not the warnings that are added to the list."""
    printed: list[str] = []
    heard = []
    try:
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", UserWarning)
            yield printed
    except ValueError as error:
        raise ValueError(_with_flags(str(error))).with_traceback(error.__traceback__) from None
    finally:
        for warning in heard:
            if str(warning.message) not in printed:
                warnings.warn(_with_flags(str(warning.message)), warning.category, stacklevel=1)


def _pairs(texts: Sequence[str] | None, flag: str) -> list[tuple[str, str]]:
    for text in texts or ():
        if "=" not in text:
            raise ValueError(f"{flag} takes NAME=..., not {text!r}.")
    return [(name.strip(), value) for name, value in (text.split("=", 1) for text in texts or ())]


def _range(text: str, flag: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise ValueError(f"{flag} takes a range such as 0:10, not {text!r}.") from None
    return low, high


def _with_flags(message: str) -> str:
    """A message of the library, with its keywords spelt as this command's options."""
    message = message.replace("dayfirst=False", "--monthfirst")
    message = re.sub(r"columns=\{'(.*?)': '(.*?)'\}", r"--columns '\1=\2'", message)
    keywords = "|".join(f"{_READING} {_FITTING}".split())

    def flag(match: re.Match[str]) -> str:
        value = (match[2] or "").strip("[]")
        return f"--{match[1].replace('_', '-')}" + ("" if value in ("", "True", "...") else f" {value}")

    return re.sub(rf"(?<= )({keywords})=(\[.*?\]|'.*?'|True)?", flag, message)
