"""`jaxdyn simulate`."""

import runpy
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxdyn as jd

from ..._core.progress import progress_bar
from ..._core.text import suggest, table
from .._app import FigurePath, ModelName, Settings, app
from .._loading import load_model, parse_by_guild, parse_value
from .._output import FigureFile, write_csv
from .._paths import declare_outputs, writable

_FRAMES = 50
_MOST_NUMBERS = 10**8  # in a record, or in the lattices of all replicates


@app.command("simulate")
def simulate_command(
    name: ModelName,
    settings: Settings = None,
    start: Annotated[
        str | None,
        Option(
            help="The first state: numbers as in 30,4, or a .csv or .npy file, or file.py:variable. "
            "On a lattice, one number fills every habitat or the clump. [default: 1 for each state; 0 on a lattice]"
        ),
    ] = None,
    generations: Annotated[
        int | None, Option(min=1, help="How long to run a lattice or a map. [default: 500 on a lattice, else 100]")
    ] = None,
    time: Annotated[float | None, Option(help="How long to run in continuous time. [default: 100]")] = None,
    points: Annotated[
        int | None, Option(min=2, max=10**7, help="Times to record. [default: 1001; 51 on a plane]")
    ] = None,
    traits: Annotated[
        str | None, Option(help="The morphs of an evolutionary model, as in 0.2,0.8. [default: one, mid-range]")
    ] = None,
    size: Annotated[int | None, Option(min=1, help="Habitats along each side of a lattice. [default: 50]")] = None,
    clump: Annotated[int | None, Option(min=1, help="Put --start only in a central block of this side.")] = None,
    replicates: Annotated[int | None, Option(min=1, help="Lattice runs. [default: 1]")] = None,
    seed: Annotated[int | None, Option(min=0, max=2**31 - 1, help="Fixes the lattice runs. [default: 0]")] = None,
    out: FigurePath = None,
    csv_path: Annotated[Path | None, Option("--csv", help="Also save the numbers as CSV.")] = None,
    snapshots: Annotated[Path | None, Option(help="Also save a figure of the lattice at six times.")] = None,
    animation: Annotated[
        Path | None, Option(help="Also save a film of a lattice or a plane (.gif, .html or .mp4).")
    ] = None,
) -> None:
    """Run a lattice, ODE or discrete-time model, and plot it through time."""
    declare_outputs(out=out, csv=csv_path, snapshots=snapshots, animation=animation)
    model = load_model(name, settings)
    if isinstance(model, jd.lattice.Model):
        _refuse("a lattice model", time=time, points=points, traits=traits)
        counts = _lattice_start(start, size, clump)
        _run_lattice(model, counts, generations or 500, replicates or 1, seed or 0, out, csv_path, snapshots, animation)
    elif isinstance(model, jd.Model):
        kind = "a model without a lattice"
        _refuse(kind, size=size, clump=clump, replicates=replicates, seed=seed, snapshots=snapshots)
        state = _first_state(model, start, traits)
        if not (on_plane := _is_on_plane(model, state)):
            _refuse(f"{kind} or a plane", animation=animation)
        ts = _times(model, generations, time, points or (_FRAMES + 1 if on_plane and not model.discrete else None))
        _run_dynamics(model, state, ts, on_plane, out, csv_path, animation)
    else:
        raise ValueError(f"{type(model).__name__} has no dynamics to simulate; try `jaxdyn analyse`.")


def _refuse(kind: str, **options: Any) -> None:
    for option, value in options.items():
        if value is not None:
            raise ValueError(f"--{option} does not apply to {kind}.")


def _read_start(text: str) -> Any:
    file, _, variable = text.rpartition(":")
    if file.endswith(".py"):
        found = runpy.run_path(file)
        if variable not in found:
            raise ValueError(f"{file} has no {variable!r}. {suggest(variable, (n for n in found if n[0] != '_'))}")
        return found[variable]
    if text.lower().endswith(".npy"):
        return np.load(text)
    if text.lower().endswith(".csv"):
        return np.loadtxt(text, delimiter=",", ndmin=2, encoding="utf-8-sig")
    value = parse_value(text)
    if value is None or isinstance(value, str | bool):
        raise ValueError(f"--start takes numbers, a .csv or .npy file, or file.py:variable; not {text!r}.")
    return value


def _lattice_start(start: str | None, size: int | None, clump: int | None) -> Any:
    value = 0 if start is None else _read_start(start)
    if not isinstance(value, int | float):
        _refuse("a --start that gives the whole lattice", size=size, clump=clump)
        return value
    if clump is not None and start is None:
        raise ValueError("--clump needs --start, the count in each of its habitats, as in --clump 2 --start 400.")
    size = size or 50
    if size**2 > _MOST_NUMBERS:
        raise ValueError(f"--size must be at most {int(_MOST_NUMBERS**0.5)}.")
    return jd.lattice.clump(size, clump or size, value)


def _run_lattice(
    model: "jd.lattice.Model",
    start: Any,
    generations: int,
    replicates: int,
    seed: int,
    out: Path | None,
    csv_path: Path | None,
    snapshots: Path | None,
    animation: Path | None,
) -> None:
    import jax

    from ...lattice._run import named_series

    if replicates * max(generations, *(np.size(leaf) for leaf in jax.tree.leaves(start))) > _MOST_NUMBERS:
        raise ValueError("--replicates times the habitats or the generations must be at most 1e8; use `jaxdyn sweep`.")
    figure = FigureFile(out, model, "abundance")
    snapshot_figure = snapshots and FigureFile(snapshots, model, "snapshots")
    from ... import plot
    from ...plot._space.lattice import film_writer

    if animation:
        film_writer(animation)
    animation, csv_path = animation and writable(animation), csv_path and writable(csv_path)

    every, runs = max(1, generations // _FRAMES) if snapshots or animation else None, []
    with progress_bar("Replicates", replicates, show=replicates > 1) as tick:
        for replicate in range(replicates):  # one at a time, so that each is checked, and raises if it fails
            key, pictured = jax.random.fold_in(jax.random.key(seed), replicate), None if runs else every
            runs.append(
                jd.lattice.run(model, start, generations, key, snapshot_every=pictured, progress=replicates == 1)
            )
            tick(1)
    records = [(run.observed, run.generations, run.status) for run in runs]
    observed, numbers, status = jax.tree.map(lambda *leaves: np.stack(leaves), *records)
    batch = jd.lattice.Run(observed, numbers, None, None, runs[0].final, status)
    columns = {name or "observed": values for name, values in named_series(observed, 2).items()}
    if replicates == 1:
        print(runs[0])
    else:
        print(f"{replicates} lattice runs, after {generations} generations")
        rows = [(name, *np.quantile(values[:, -1], [0, 0.5, 1])) for name, values in columns.items()]
        print(table(("", "least", "median", "greatest"), rows))
    if csv_path:
        index = {"replicate": np.repeat(np.arange(replicates), generations + 1), "generation": numbers.ravel()}
        _save_table(csv_path, index, columns, np.column_stack([values.ravel() for values in columns.values()]))
    _save(plot.abundance(batch), figure)
    if snapshot_figure:
        _save(plot.snapshots(runs[0]), snapshot_figure)
    if animation:
        _close_film(plot.lattice_animation(runs[0], animation), animation)


def _first_state(model: "jd.Model", start: str | None, traits: str | None) -> Any:
    import jax

    from ...evolution._community import described, gathered
    from ...evolution._guild import guilds_of, trait_range
    from ...evolution._model import Ecological, initial_community, rows_by_guild

    value = None if start is None else _read_start(start)
    if isinstance(value, np.ndarray) and start is not None and start.lower().endswith(".csv"):
        value = value.squeeze()
    if isinstance(model, Ecological) and (value is None or isinstance(value, int | float | list | np.ndarray)):
        middle = gathered({name: np.mean(trait_range(guild), axis=0) for name, guild in guilds_of(model).items()})
        chosen = middle if traits is None else parse_by_guild(traits)
        community = initial_community(model, rows_by_guild(model, chosen, "--traits"))
        names = model._names(community)
        if value is not None and np.size(value) != len(names):
            raise ValueError(f"--start must have {len(names)} entries ({', '.join(names)}), not {np.size(value)}.")
        print(f"Traits: {described(community.traits)}")
        return community if value is None else model._unpack(jax.numpy.ravel(np.asarray(value, float)), community)
    _refuse("a model without traits, or a --start that holds them", traits=traits)
    if value is None and model.state_names is None:
        raise ValueError(f"{type(model).__name__} has no state_names, so give its first state with --start.")
    return np.ones(len(model.state_names or ())) if value is None else value


def _times(model: "jd.Model", generations: int | None, time: float | None, points: int | None) -> Any:
    if model.discrete:
        _refuse("a model in discrete time; use --generations", time=time, points=points)
        if (generations or 0) > _MOST_NUMBERS:
            raise ValueError("--generations must be at most 1e8.")
        return np.arange((generations or 100) + 1)
    _refuse("a model in continuous time; use --time", generations=generations)
    if time is not None and not 0 < time < np.inf:
        raise ValueError(f"--time must be a positive number, not {time}.")
    return np.linspace(0, time or 100, points or 1001)


def _is_on_plane(model: "jd.Model", state: Any) -> bool:
    import jax

    from ...dynamics._model import System

    system = System.of(model, state)
    if all(leaf.ndim < 2 for leaf in jax.tree.leaves(system.like)):
        return False
    return any(len(grid.shape) == 2 for grid in system.grids())


def _run_dynamics(
    model: "jd.Model", state: Any, ts: Any, on_plane: bool, out: Path | None, csv_path: Path | None, film: Path | None
) -> None:
    figure, csv_path = FigureFile(out, model, "map" if on_plane else "trajectory"), csv_path and writable(csv_path)
    from ... import plot
    from ...plot._space.lattice import film_writer

    if film:
        film_writer(film)
        film = writable(film)
    result = jd.simulate(model, state, ts)
    print(result)
    if csv_path:
        _save_table(csv_path, {"time": ts}, result.names, np.asarray(result._columns()))
    _save((plot.field_map if on_plane else plot.trajectory)(result), figure)
    if film:
        _close_film(plot.field_animation(result, film), film)


def _save(ax: Any, file: FigureFile) -> None:
    print(f"Saved {file.save(ax.figure)}")


def _close_film(ax: Any, path: Path) -> None:
    from matplotlib import pyplot

    pyplot.close(ax.get_figure(root=True))
    print(f"Saved {path}")


def _save_table(path: Path, index: dict[str, Any], names: Any, values: Any) -> None:
    """`values` has a column for each of the `names`. The columns of `index` come first."""
    import pandas as pd

    write_csv(path, [pd.concat([pd.DataFrame(index), pd.DataFrame(values, columns=list(names))], axis=1)])
    print(f"Saved {path}")
