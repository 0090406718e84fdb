"""The likelihood of a model, given time series."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.codes import IMPOSSIBLE_DATA, OK
from ..._core.status import Status, first_failure, mask, report
from ..._jax.compiling import compiled
from ..._jax.tracing import is_concrete
from ...dynamics._model import Model, System
from ...dynamics._simulation.method import Method
from .cases import Cases, Known, known_values, stacked
from .covariates import check_covariates
from .datasets import as_datasets
from .filter import filtered, progress_of
from .initial import accumulators, stated_systems
from .noise import Dispersion, Sigma, Spread, negative_log_likelihood, observation_noise
from .observations import Columns, Names, Noise, Observations, Observe, observations
from .process import Process, ProcessNoise, process_noise_of
from .solutions import expectations, solver_policy


class Statement(NamedTuple):
    """A model, its data and their noise, checked.

    The user gave the `stated` initial entries, and did not give the `unknown` sizes of noise, by field of `Spread`.
    """

    cases: Cases
    systems: list[System]
    stated: Bool[np.ndarray, "series n"]
    data: Observations
    spread: Spread
    process: Process | None
    unknown: dict[str, Bool[np.ndarray, " _"]]
    accruing: Bool[np.ndarray, " n"]
    exact: Bool[np.ndarray, " column"]


def statement(
    model: Model,
    data: Any,
    initial: Any,
    noise: Noise,
    sigma: Sigma,
    dispersion: Dispersion,
    process_noise: ProcessNoise,
    known: Known,
    columns: Columns,
    observe: Observe | None,
    increments: Names,
    *,
    fixed_start: bool = True,
) -> Statement:
    """Check the arguments that `fit` and `log_likelihood` share."""
    model, own, datasets = known_values(model, known, as_datasets(data, fixed_start and initial is not None))
    systems, stated = stated_systems(model, initial, datasets)
    seen = observations(systems[0], datasets, noise, columns, observe, increments)
    noisy = process_noise is not False and process_noise is not None
    spread, dispersed = observation_noise(seen, sigma, dispersion, may_be_exact=noisy)
    exact = ~np.asarray(seen.counts) & (np.asarray(spread.sigma) == 0 if is_concrete(spread.sigma) else False)
    (accruing, only_those), process, unknown = accumulators(systems[0], seen), None, {"dispersion": dispersed}
    if noisy:
        repeated = (np.diff(seen.ts, axis=1) == 0)[..., None] & np.asarray(seen.seen)[:, 1:] & exact
        if repeated.any():
            raise ValueError("The data have replicates at one time, which cannot all be exact; leave out sigma=0.")
        names = model._names(systems[0].like)
        process, sizes, unknown["process"] = process_noise_of(process_noise, names, seen, accruing, only_those)
        unknown["sigma"] = np.asarray(spread.profiled)
        spread = dataclasses.replace(spread, process=sizes, profiled=np.zeros_like(exact))
    cases = Cases(model, stacked([system.like for system in systems]), own)
    ts = np.asarray(seen.ts)
    last = np.where(np.any(seen.seen, axis=-1), ts, ts[:, :1]).max(axis=1)
    if (covered := check_covariates(cases, ts[:, 0], last, seen.series)) is not True:
        # Traced input cannot raise, so it gets a start that every solver refuses.
        cases = dataclasses.replace(cases, states=mask(cases.states, covered))
        systems = [System(system.model, mask(system.like, covered)) for system in systems]
    return Statement(cases, systems, stated, seen, spread, process, unknown, accruing, exact)


def log_likelihood(
    model: Model,
    data: Any,
    initial: Any,
    *,
    noise: Noise = "lognormal",
    sigma: Sigma = None,
    dispersion: Dispersion = None,
    process_noise: ProcessNoise = False,
    known: Known = None,
    columns: Columns = None,
    observe: Observe | None = None,
    increments: Names = (),
    solver: str | diffrax.AbstractSolver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_solver_steps: int | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The log of the probability density of time series, under a model.

    It is a pure JAX function of `model`, `initial`, `known` and the sizes of the noise, with derivatives of any order;
    close over `data`.

    Args:
        model: A `jd.Model` or a `jd.EvolutionaryModel`.
        data: As in `fit`.
        initial: The whole state at the data's first time, or a list with one for each series.
        noise: "lognormal", "normal", "poisson" or "negative_binomial", or a dict of these by column.
        sigma: As in `fit`. One that is not given takes its best value, unless there is process noise.
        dispersion: The k of negative binomial noise, for all columns or as a dict.
        process_noise: The standard deviation of the process noise, for all states or as a dict.
        known: As in `fit`. It also serves for parameters that differ between series.
        columns: As in `fit`.
        observe: As in `fit`.
        increments: As in `fit`.
        solver: As in `simulate`.
        rtol: As in `simulate`.
        atol: As in `simulate`.
        max_solver_steps: The most steps of one solve.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The log-likelihood.

    Raises:
        ValueError: If the data, the state or an option cannot be used, or the size of a noise is missing.
        SolverError: If the integration fails, or the data are impossible under the model.
    """
    it = statement(model, data, initial, noise, sigma, dispersion, process_noise, known, columns, observe, increments)
    if not it.stated.all():
        raise ValueError("initial must give every state.")
    if missing := [kind.replace("process", "process_noise") for kind, flags in it.unknown.items() if flags.any()]:
        raise ValueError(f"log_likelihood needs numbers for {'= and '.join(missing)}=; jd.fit estimates them.")
    policy = solver_policy(it.systems[0], it.data, solver, rtol, atol, max_solver_steps)
    value, status = evaluate(it.cases, it.spread, it.data.unlabelled(), it.process, policy)
    report(status, throw)
    return value


@compiled()
def evaluate(
    cases: Cases, spread: Spread, data: Observations, process: Process | None, policy: Method
) -> tuple[Float[Array, ""], Status]:
    """The log-likelihood and its status."""
    if process is None:
        shown, code, _ = expectations(cases, data, data.ts, policy, forward=False)
        value = -negative_log_likelihood(shown, spread, data, data.seen, policy.rtol)[0]
    else:
        run = filtered(cases, data, spread, process, policy, forward=False)
        value, code = run.forecasts.log_density.sum(), progress_of(run, data)[0]
    status = Status(first_failure((code != OK, code), (~jnp.isfinite(value), IMPOSSIBLE_DATA)))
    return mask(value, status.ok), status
