"""`jaxdyn evolve`."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import typer

import jaxdyn as jd

from .._app import AsJson, Duration, FigurePath, JsonCommand, ModelName, Seed, Settings, app, json_file
from .._loading import load_model, long_run, parse_by_guild
from .._output import FigureFile, present
from .._paths import declare_outputs, writable

_TIMES = 501
_LONGEST = 1e6
_START = (0.62, 0.77, 0.69)  # fractions of the range: off the middle, where a symmetric model rests


@app.command(cls=JsonCommand)
def evolve(
    context: typer.Context,
    name: ModelName,
    settings: Settings = None,
    start: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TRAIT", help="A morph to start from, as 0.2 or 0.6,0.85 or plant=0.2. Repeat it for several."
        ),
    ] = None,
    time: Annotated[
        float | None, typer.Option(help="How long to run. By default until the traits rest, or 1e6.")
    ] = None,
    covariance: Annotated[
        str, typer.Option(help="The mutational variance, one per trait, a matrix, or plant=1,grazer=0.1.")
    ] = "1",
    branching: Annotated[bool, typer.Option(help="Split morphs at branching points.")] = True,
    max_morphs: Annotated[int, typer.Option(help="The most morphs that may live at once.")] = 8,
    invasions: Annotated[bool, typer.Option(help="Let in a distant mutant that can invade.")] = False,
    cycles: Annotated[bool, typer.Option(help="Follow residents that cycle, or stop where they do.")] = True,
    individuals: Annotated[
        float | None, typer.Option(metavar="N", help="Also simulate N individuals, and draw them under the tree.")
    ] = None,
    individual_time: Annotated[
        float | None, typer.Option(help="How long the individuals run, in the model's own time. [default: 2000]")
    ] = None,
    mutation_rate: Annotated[str | None, typer.Option(help="The fraction of mutant births. [default: 0.05]")] = None,
    mutation_sd: Annotated[
        str | None, typer.Option(help="The standard deviation of a mutation. [default: 2% of the range]")
    ] = None,
    seed: Seed = 0,
    duration: Duration = None,
    out: FigurePath = None,
    as_json: AsJson = False,
) -> None:
    """Follow the canonical equation, print what happens, and draw the evolutionary tree."""
    from ...evolution._calling import check_model

    destination = json_file(context)
    declare_outputs(out=out, json=destination)
    for option, value in (("time", time), ("individuals", individuals), ("individual-time", individual_time)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"--{option} must be above 0, not {value:g}.")
    if individuals is None and (individual_time or mutation_rate or mutation_sd):
        raise ValueError("--individual-time, --mutation-rate and --mutation-sd go with --individuals.")
    model = load_model(name, settings)
    check_model(model, guilds=True)
    destination = destination and writable(destination)
    figure, traits = FigureFile(out, model, "evolution"), _morphs(model, start)
    population = None
    if individuals is not None:
        population = _population(model, traits, individuals, individual_time or 2000, mutation_rate, mutation_sd, seed)

    def run(ts: np.ndarray, throw: bool = True) -> jd.Evolution:
        options: dict[str, Any] = {"max_morphs": max_morphs, "invasions": invasions, "cycles": cycles, "throw": throw}
        return jd.evolve(
            model, traits, ts, parse_by_guild(covariance), branching, **options, **long_run(model, seed, duration)
        )

    if time is None:
        time = _time_to_settle(run)
    result = run(np.linspace(0, time, _TIMES))
    ax = jd.plot.evolutionary_tree(result) if population is None else _under_the_tree(population, result)
    ax.set_title(type(model).__name__)
    figure.save(ax.figure)

    events = [vars(event) | {"cause": event.cause.name if event.cause is not None else None} for event in result.events]
    found = {
        field: getattr(result, field) for field in ("outcome", "reached", "final", "ts", "traits", "period", "stderr")
    }
    text = repr(result)
    if population is not None:
        text += f"\n\n{population!r}"
        fields = {field: getattr(population, field) for field in ("size", "ts", "total", "mean", "variance", "traits")}
        found["individuals"] = fields | {"final": population.final.densities}
    present(name, model, text, {"events": events, **found}, figure.path, as_json=as_json, destination=destination)


def _population(
    model: Any, traits: Any, count: float, time: float, rate: str | None, sd: str | None, seed: int
) -> "jd.Individuals":
    """A run from the residents with these traits, who number `count` in all."""
    import jax

    from ..._individuals._binned import binned_range, check_binnable
    from ...evolution._community import gathered
    from ...evolution._guild import guilds_of

    check_binnable(model)
    start = jd.resident(model, traits).community
    if not (density := sum(float(np.sum(each)) for each in jax.tree.leaves(start.densities))):
        raise ValueError("No population can live at the starting traits; give another --start.")
    ranges = {name: binned_range(guild) for name, guild in guilds_of(model).items()}
    sds = gathered({name: 0.02 * its for name, its in ranges.items()}) if sd is None else parse_by_guild(sd)
    bins = gathered({name: 201 if its.size == 1 else 41 for name, its in ranges.items()})
    ts = np.linspace(0, time, _TIMES)
    ts = np.unique(ts.round()) if model.discrete else ts
    mutating = 0.05 if rate is None else parse_by_guild(rate)
    return jd.individuals(model, start, ts, jax.random.key(seed), count / density, mutating, sds, bins)


def _under_the_tree(population: "jd.Individuals", tree: "jd.Evolution") -> Any:
    """A panel for each trait of each guild. Returns the first."""
    from matplotlib import pyplot

    traits = population.traits if isinstance(population.traits, dict) else {None: population.traits}
    views = [(guild, axis) for guild, its in traits.items() for axis in range(its[0].size)]
    panels = pyplot.subplots(len(views), figsize=(6.8, 1 + 3 * len(views)), layout="constrained", squeeze=False)[1][
        :, 0
    ]
    for (guild, axis), ax in zip(views, panels, strict=True):
        name = f"trait[{axis}]" if traits[guild].ndim > 1 else "trait"
        jd.plot.trait_distribution(population, ax, tree=tree, guild=guild, axis=axis, name=name)
    return panels[0]


def _morphs(model: Any, start: list[str] | None) -> Any:
    from ...evolution._community import gathered
    from ...evolution._guild import by_guild, guilds_of, is_random, title, trait_range

    given: dict[Any, list[Any]] = {}
    for text in start or ():
        for name, value in by_guild(model, parse_by_guild(text), "--start", every=False).items():
            given.setdefault(name, []).append(value)
    missing = {name: np.asarray(trait_range(guild)) for name, guild in guilds_of(model).items() if name not in given}
    for name, ends in missing.items():
        if not np.all(np.isfinite(ends)):
            raise ValueError(f"The trait of {title(guilds_of(model)[name])} is unbounded, so give --start.")

    def at(scale: float) -> Any:
        chosen = {
            name: [low + (high - low) * scale * np.resize(_START, low.shape)] for name, (low, high) in missing.items()
        }
        return gathered({name: values[0] if len(values) == 1 else values for name, values in (given | chosen).items()})

    if None in missing or not missing or is_random(model):
        return at(1.0)
    for traits in map(at, (1.0, 0.5, 1.2, 0.25, 0.1)):
        found = jd.resident(model, traits, cycles=model.period is not None, throw=False)
        if not found.status.ok or all(np.any(its.densities) for its in found.community.values()):
            return traits
    raise ValueError("A guild dies out at each start that was tried; give --start, as in plant=0.5,grazer=0.3.")


def _time_to_settle(run: Callable[..., "jd.Evolution"]) -> float:
    """A time by which all but a thousandth of the motion, and every event, is over; or by which a cycle is plain."""
    import jax

    for longest in np.geomspace(_LONGEST, 1, 7):  # a cycle that goes on for long uses up the steps
        ts = np.append(0, np.geomspace(1 / _LONGEST, longest, _TIMES - 1))
        if (result := run(ts, throw=longest == 1)).status != "trait_step_budget":
            break
    result = result if result.status.ok else run(ts)  # pyright: ignore[reportPossiblyUnboundVariable]
    if result.outcome != "finished":
        return 1.05 * float(result.reached) or 1.0
    if result.cycling:
        return min(20 * float(result.period), float(result.reached))
    ts, traits = (
        np.asarray(result.ts),
        np.hstack([np.reshape(its, (_TIMES, -1)) for its in jax.tree.leaves(result.traits)]),
    )
    left = np.max(np.nan_to_num(np.abs(traits - traits[-1])), axis=1)
    moving = [*ts[left > 1e-3 * left.max()], *(event.time for event in result.events)]
    return min(1.2 * max(moving, default=0.0), ts[-1]) or 1.0
