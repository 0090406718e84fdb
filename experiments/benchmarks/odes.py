"""Small ODEs against heyoka (Biscani and Izzo 2021), the fastest peer, on as many threads. Some systems lack it."""

import concurrent.futures
import copy
import importlib
import importlib.util
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import jaxdyn as jd

from . import _food_chain
from ._harness import Row, peak_megabytes, print_rows, timed

_LANES = 8
_TOLERANCES = (1e-7, 1e-8, 1e-9, 1e-10)  # a peer gets the one whose error is nearest to that of jaxdyn's defaults
_SAMPLE = 256  # cells whose errors are measured

Rates = Callable[[Any, Any, Any, Any], list[Any]]  # of a library of functions, the time, the state and the parameters


class Case(NamedTuple):
    """A model, and the ranges of the two parameters that a sweep covers."""

    name: str
    rates: Rates
    start: tuple[float, ...]
    end: float
    ranges: tuple[tuple[float, float], tuple[float, float]]

    def axes(self, side: int) -> dict[str, np.ndarray]:
        return {name: np.linspace(*ends, side) for name, ends in zip("ab", self.ranges, strict=True)}

    def cells(self, side: int) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes(side).values(), indexing="ij"), -1).reshape(-1, 2)


def _ivlev(library: Any, t: Any, y: Any, p: Any) -> list[Any]:
    eaten = (1 - library.exp(-p[0] * y[0])) * y[1]
    return [y[0] * (1 - y[0] / p[1]) - eaten, 0.5 * eaten - 0.2 * y[1]]


def _seasonal_epidemic(library: Any, t: Any, y: Any, p: Any) -> list[Any]:
    infected = p[0] * (1 + p[1] * library.cos(2 * np.pi * t)) * y[0] * y[1]
    return [0.02 * (1 - y[0]) - infected, infected - 26.02 * y[1]]


def _fast_nutrient(library: Any, t: Any, y: Any, p: Any) -> list[Any]:
    uptake, eaten = y[0] / (0.5 + y[0]) * y[1], y[1] / (1 + y[1]) * y[2]
    return [1e4 * (p[0] - y[0] - uptake), uptake - eaten - 0.1 * y[1], 0.6 * eaten - p[1] * y[2]]


CHAINS = Case(
    "food chains",
    lambda _, t, y, p: _food_chain.rates(y, p[0], p[1]),
    tuple(_food_chain.START),
    _food_chain.END,
    _food_chain.RANGES,
)
IVLEV = Case("Ivlev predators", _ivlev, (1.0, 0.5), 200.0, ((0.5, 1.5), (2.0, 4.0)))
EPIDEMICS = Case("seasonal epidemics", _seasonal_epidemic, (0.1, 1e-3), 20.0, ((200.0, 400.0), (0.0, 0.15)))
STIFF = Case("stiff chemostats", _fast_nutrient, (1.0, 0.5, 0.2), 200.0, ((1.0, 4.0), (0.1, 0.3)))


class _Model(jd.Model):
    rates: Rates = eqx.field(static=True)
    a: float = 1.0
    b: float = 1.0

    def vector_field(self, t: Any, y: Any) -> Any:
        return jnp.array(self.rates(jnp, t, y, (self.a, self.b)))


def _equations(heyoka: Any, case: Case) -> list[Any]:
    states = [heyoka.expression(f"y{i}") for i in range(len(case.start))]
    return list(zip(states, case.rates(heyoka, heyoka.time, states, heyoka.par), strict=True))


def by_heyoka(case: Case, parameters: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    """Its batch mode, with a solver for each core."""
    heyoka, starts = importlib.import_module("heyoka"), np.repeat(np.array(case.start)[:, None], _LANES, axis=1)
    first = heyoka.taylor_adaptive_batch(_equations(heyoka, case), starts, tol=tolerance, fast_math=True)
    solvers = [copy.copy(first) for _ in range(os.cpu_count() or 1)]
    blocks = parameters.reshape(-1, _LANES, 2)

    def solve(number: int, finals: np.ndarray) -> None:
        solver = solvers[number]
        for block in range(number, len(blocks), len(solvers)):
            solver.set_time(0.0)
            solver.state[:], solver.pars[:] = starts, blocks[block].T
            solver.propagate_until(case.end)
            finals[block] = solver.state.T

    def solve_all() -> np.ndarray:
        finals = np.empty((len(blocks), _LANES, len(starts)))
        with concurrent.futures.ThreadPoolExecutor(len(solvers)) as pool:
            list(pool.map(solve, range(len(solvers)), [finals] * len(solvers)))
        return finals.reshape(-1, len(starts))

    return solve_all


def by_lsoda(case: Case, parameters: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    def final(p: list[float]) -> np.ndarray:
        options: Any = {"rtol": tolerance, "atol": 1e-30, "mxstep": 10**6}
        return odeint(lambda y, t: case.rates(np, t, y, p), case.start, [0, case.end], **options)[-1]

    return lambda: np.array([final(p) for p in parameters.tolist()])


def _batch(case: Case, side: int, how: str) -> list[Row]:
    def final(model: _Model) -> dict[str, Any]:
        return {"y": jd.simulate(model, np.array(case.start), [0, case.end]).final}

    cells = case.cells(side)
    if how == "jd.sweep":
        ours = timed(lambda: jd.sweep(final, _Model(case.rates), case.axes(side), progress=False)["y"].values)
    else:
        ours = timed(lambda: jax.vmap(lambda cell: final(_Model(case.rates, *cell))["y"])(cells))
    memory, sample = peak_megabytes(), np.random.default_rng(0).choice(len(cells), _SAMPLE, replace=False)
    exact = by_lsoda(case, cells[sample], 1e-13)()

    def error(sampled: Any) -> float:
        return float(np.median(np.abs(sampled / exact - 1).max(axis=1)))

    our_error, rows = error(np.reshape(ours.value, (len(cells), -1))[sample]), []
    peers = {"LSODA": by_lsoda}
    if importlib.util.find_spec("heyoka") and case is not STIFF:  # its explicit steps are far slower there
        peers["heyoka"] = by_heyoka
    for name, peer in peers.items():
        errors = {tolerance: error(peer(case, cells[sample], tolerance)()) for tolerance in _TOLERANCES}
        tolerance = min(errors, key=lambda each: np.nan_to_num(abs(np.log(errors[each] / our_error)), nan=np.inf))
        is_slow = peer is by_lsoda  # and so is timed on the sample alone
        seconds = timed(peer(case, cells[sample] if is_slow else cells, tolerance), 0 if is_slow else 3).seconds
        seconds *= len(cells) / _SAMPLE if is_slow else 1
        accuracy = f"median error {our_error:.0e}, baseline {errors[tolerance]:.0e}"
        task = f"{len(cells):,} {case.name} by {how}"
        rows.append(Row(task, name, ours.seconds, seconds, accuracy, ours.compile_seconds, memory))
    if how == "jax.vmap":
        bare = timed(_food_chain.by_diffrax(cells, diffrax.Tsit5(), 5e-9))
        accuracy = f"median error {our_error:.0e}, baseline {error(np.asarray(bare.value)[sample]):.0e}"
        task, name = rows[0].task, "jit(vmap(diffeqsolve))"
        rows.append(Row(task, name, ours.seconds, bare.seconds, accuracy, ours.compile_seconds, memory))
    return rows


def _single(case: Case, *, gradient: bool) -> Row:
    """The sum of the states at 51 times, or its gradient in the two parameters."""
    heyoka = importlib.import_module("heyoka")
    ts, size, p = np.linspace(0, case.end, 51), len(case.start), jnp.asarray(np.mean(case.ranges, axis=1))

    def by_taylor(tolerance: float) -> Callable[[], Any]:
        equations = _equations(heyoka, case)
        system = heyoka.var_ode_sys(equations, heyoka.var_args.params) if gradient else equations
        solver = heyoka.taylor_adaptive(system, np.array(case.start), pars=np.array(p), tol=tolerance)
        start = solver.state.copy()

        def call() -> Any:
            solver.time, solver.state[:] = 0.0, start
            totals = solver.propagate_grid(ts)[-1].sum(axis=0)
            return totals[size:].reshape(size, 2).sum(axis=0) if gradient else totals.sum()

        return call

    def total(p: Any) -> Any:
        return jd.simulate(_Model(case.rates, *p), np.array(case.start), ts).ys.sum()

    jitted = jax.jit(jax.grad(total) if gradient else total)
    ours, theirs, exact = timed(lambda: jitted(p), 200), timed(by_taylor(1e-8), 200), by_taylor(1e-15)()
    accuracy = "error {:.0e}, baseline {:.0e}".format(*(np.abs(t.value / exact - 1).max() for t in (ours, theirs)))
    task = f"one {'gradient' if gradient else 'solve'} under jit"
    return Row(task, "heyoka", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak_megabytes())


def run() -> list[Row]:
    """Sweeps of four models, one of them by `vmap` too, and single calls."""
    rows = [*_batch(CHAINS, 192, "jd.sweep"), *_batch(CHAINS, 64, "jax.vmap")]
    for case in (IVLEV, EPIDEMICS, STIFF):
        rows += _batch(case, 64 if case is STIFF else 192, "jd.sweep")
    if importlib.util.find_spec("heyoka"):
        rows += [_single(IVLEV, gradient=False), _single(IVLEV, gradient=True)]
    return rows


if __name__ == "__main__":
    print_rows(run())
