"""`jaxdyn fit`."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxdyn as jd

from .._app import FigurePath, ModelName, Settings, app
from .._loading import load_model, parse_value
from .._output import FigureFile
from .._paths import declare_outputs

_READING = "time series columns replicates missing header skip sep decimal encoding dayfirst date_format sheet"
_READING += " names values row_names"
_FITTING = "initial free_initial bounds noise sigma starts max_steps free per_series known increments dispersion steps"
_FITTING += " process_noise"


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


@app.command()
def fit(
    model: ModelName,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CSV, TSV or xlsx; one series or more each.")],
    free: Annotated[str | None, _option("The parameters to estimate; all by default.", "A,B")] = None,
    settings: Settings = None,
    noise: Annotated[str, _option("lognormal (the default), normal, poisson or negative_binomial.")] = "lognormal",
    sigma: Annotated[str | None, _option("The noise's known standard deviation, or 'shared'.")] = None,
    dispersion: Annotated[float | None, _option("The known k of negative binomial noise.")] = None,
    process_noise: Annotated[bool, typer.Option("--process-noise", help="Let noise perturb the state too.")] = False,
    increments: Annotated[str, _option("The columns that count what accrued since the last time.", "A,B")] = "",
    per_series: Annotated[str, _option("The parameters that each series has its own of.", "A,B")] = "",
    known: Annotated[list[str] | None, _option("A parameter by series.", "NAME=COLUMN|NAME=SERIES:VALUE;...")] = None,
    prior: Annotated[list[str] | None, _option("A lognormal prior: its median and log sd.", "NAME=MEDIAN:SD")] = None,
    optimiser: Annotated[str | None, _option("An optax optimiser, such as adam:0.01.", "NAME[:RATE]")] = None,
    steps: Annotated[int | None, _option("The optimiser's steps; 1000 by default.")] = None,
    columns: Annotated[list[str] | None, _option("A column to fit; repeat for each.", "[STATE=]COLUMN")] = None,
    initial: Annotated[list[str] | None, _option("A guess at an initial state.", "STATE=VALUE")] = None,
    free_initial: Annotated[str, _option("The initial states to estimate: all, none, or names.", "A,B")] = "all",
    bounds: Annotated[list[str] | None, _option("A range; leave out an end for no bound.", "NAME=LOW:HIGH")] = None,
    between: Annotated[str | None, _option("Fit only these times.", "FROM:TO")] = None,
    starts: Annotated[int, typer.Option(help="How many starts to search from.")] = 16,
    max_steps: Annotated[int, typer.Option(help="The most steps of a search.")] = 200,
    profile: Annotated[str | None, _option("Also print these profile likelihoods.", "A,B")] = None,
    out: FigurePath = None,
    residuals: Annotated[Path | None, _option("Also draw the residuals into this file.")] = None,
    time: Annotated[list[str] | None, _option("The column of times; repeat it for a date in several.")] = None,
    series: Annotated[list[str] | None, _option("A column that tells series apart; repeat for each.")] = None,
    names: Annotated[str | None, _option("In a long table, the column that says what each row measures.")] = None,
    values: Annotated[str | None, _option("In a long table, the column of measurements.")] = None,
    replicates: Annotated[bool, typer.Option("--replicates", help="Keep rows with the same time.")] = False,
    missing: Annotated[list[str] | None, _option("Another mark of a missing value.")] = None,
    header: Annotated[int | None, _option("The line that names the columns.")] = None,
    skip: Annotated[list[int] | None, _option("A line to leave out.")] = None,
    row_names: Annotated[
        bool | None, typer.Option(help="Whether an unnamed first column only labels the rows.")
    ] = None,
    sep: Annotated[str | None, _option("The separator.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("The code page.")] = None,
    dayfirst: Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")] = None,
    date_format: Annotated[str | None, _option("The dates' strptime format.")] = None,
    sheet: Annotated[str | None, _option("The name of the workbook's sheet.")] = None,
) -> None:
    """Fit a model to time series: print the estimates, and draw the data with the fit."""
    from ...data._times import on_one_clock
    from ...fitting._optimise.coordinates import split_names

    declare_outputs(out=out, residuals=residuals)
    built = load_model(model, settings)
    figure = FigureFile(out, built, "fit")
    residual_figure = residuals and FigureFile(residuals, built, "residuals")
    given = {name: _by_series(text) for name, text in _pairs(known, "--known")}
    covariates = [column for column in given.values() if isinstance(column, str)]
    pairs = [text.split("=", 1) if "=" in text else [text, text] for text in columns or ()]
    span = slice(*_range(between, "--between")) if between else slice(None)
    guesses = {name: parse_value(value) for name, value in _pairs(initial, "--initial")}
    with _reworded() as printed:
        tables = [
            jd.read_series(
                file,
                time=time,
                columns=[column.strip() for _, column in pairs] + covariates if pairs else None,
                series=series,
                names=names,
                values=values,
                replicates=replicates,
                missing=missing or (),
                header=header,
                skip=skip or (),
                row_names=row_names,
                sep=sep,
                decimal=decimal,
                encoding=encoding,
                dayfirst=dayfirst,
                date_format=date_format,
                sheet=sheet,
            )
            for file in files
        ]
        tables = [table.sel(time=span) for table in on_one_clock(tables)]
        labels = [file.stem for file in files]
        labels = labels if len(set(labels)) == len(labels) else [f"{i} {file}" for i, file in enumerate(files, 1)]
        result = jd.fit(
            built,
            tables[0] if len(tables) == 1 else dict(zip(labels, tables, strict=True)),
            free,
            noise.lower().replace("-", "_"),
            initial=guesses or None,
            free_initial={"all": True, "none": False}.get(free_initial, free_initial),
            sigma=None if sigma is None else parse_value(sigma),
            columns={state.strip(): column.strip() for state, column in pairs if state != column} or None,
            bounds={name: _range(text, "--bounds") for name, text in _pairs(bounds, "--bounds")},
            dispersion=dispersion,
            process_noise=process_noise,
            increments=increments,
            per_series=per_series,
            known=given,
            prior=_lognormal_prior(built, prior),
            optimiser=_optimiser(optimiser),
            steps=steps,
            starts=starts,
            max_steps=max_steps,
        )
        printed += result.warnings
    print(_with_flags(repr(result)), flush=True)
    path = figure.save(jd.plot.fit(result).figure)
    for name in split_names(profile or ""):
        print(f"\n{result.profile(name)}")
    print(f"Saved {path}")
    if residual_figure:
        print(f"Saved {residual_figure.save(jd.plot.residuals(result).figure)}")


def _by_series(text: str) -> str | dict[str, Any]:
    """The name of a column, or values by series from "A:10;B:20"."""
    pairs = [part.rpartition(":") for part in text.split(";" if ";" in text else ",")]
    if not all(label for label, _, _ in pairs):
        return text.strip()
    return {label.strip(): parse_value(value) for label, _, value in pairs}


def _lognormal_prior(model: Any, texts: Sequence[str] | None) -> Callable[[Any], Any] | None:
    import jax.numpy as jnp

    from ...fitting._optimise.coordinates import Free

    priors: list[Any] = [(Free.of(model, name), *_range(text, "--prior")) for name, text in _pairs(texts, "--prior")]
    if not all(median and sd and median > 0 and sd > 0 for _, median, sd in priors):
        raise ValueError("--prior takes a positive median and standard deviation, as in r=0.5:0.2.")

    def log_density(fitted: Any) -> Any:
        """Of the logarithms, so that the median is also the mode."""
        return sum(-jnp.sum((jnp.log(free.take(fitted) / median) / sd) ** 2) / 2 for free, median, sd in priors)

    return log_density if priors else None


def _optimiser(text: str | None) -> Any:
    if text is None:
        return None
    import optax

    name, _, rate = text.partition(":")
    try:
        return optax.lbfgs() if text == "lbfgs" else getattr(optax, name)(learning_rate=float(rate or 0.01))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(f"--optimiser takes one of optax's, such as adam:0.01 or lbfgs, not {text!r}.") from None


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
    message = message.replace("dayfirst=False", "--monthfirst").replace("row_names=False", "--no-row-names")
    message = re.sub(r"columns=\{'(.*?)': '(.*?)'\}", r"--columns '\1=\2'", message)
    message = message.replace("optimiser=optax.adam(1e-2)", "--optimiser adam:0.01")
    keywords = "|".join(f"{_READING} {_FITTING}".split())

    def flag(match: re.Match[str]) -> str:
        value = (match[2] or "").strip("[]")
        return f"--{match[1].replace('_', '-')}" + ("" if value in ("", "True", "...") else f" {value}")

    return re.sub(rf"(?<= )({keywords})=(\[.*?\]|'.*?'|True)?", flag, message)
