"""Invasion fitness and the selection gradient."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..numerics._quick_jit import brisk_jit
from ..numerics._status import OK, Status, define, first_failure, mask, report
from ._calling import check_model, input_failure, is_single, naming
from ._growth_rate import NON_FINITE_FITNESS, NON_FINITE_GRADIENT, fitness, gradient
from ._model import Community, Evolving, trait_rows
from ._resident import Resident, solve_resident

EXCLUDED = define(
    39, "morph_excluded", "These morphs do not all coexist; jd.resident shows which dies out, so leave that one out."
)


def invasion_fitness(
    model: Evolving, mutant: Any, resident: Any, *, cycles: bool = True, throw: bool = True
) -> Float[Array, "*mutant"]:
    """The long-run growth rate of a rare `mutant`, or of each of several: 0 when neutral.

    It is the leading eigenvalue in continuous time, its logarithm in discrete time, and the Floquet exponent on a
    cycle. `resident` is traits, or a result of `jd.resident`, whose densities are taken as they are, even if
    `model` has other parameters. Traits that die out are an error; for the empty
    environment pass `[]`, or an extinct result.
    """
    check_model(model)
    mutants, among = trait_rows(model, mutant, "The mutant trait"), _as_resident(model, resident, cycles)
    must_live = len(among.community.traits) > 0 and not isinstance(resident, Resident)
    values, status = _fitness(model, mutants, among, must_live)
    report(status, throw, naming(among.community.traits))
    return values[0] if is_single(model, mutant) else values


def selection_gradient(
    model: Evolving, resident: Any, *, cycles: bool = True, throw: bool = True
) -> Float[Array, "..."]:
    """The derivative of invasion fitness in the mutant's trait, at each resident. It is shaped like the traits."""
    check_model(model)
    among = _as_resident(model, resident, cycles)
    values, status = _gradient(model, among)
    report(status, throw, naming(among.community.traits))
    single = len(values) == 1 if isinstance(resident, Resident | Community) else is_single(model, resident)
    return values[0] if single else values


def _as_resident(model: Evolving, given: Any, cycles: bool) -> Resident:
    return given if isinstance(given, Resident) else solve_resident(model, given, cycles=cycles)


def _failure(model: Evolving, mutants: Array, resident_code: Array, broken: Array, code: int) -> Int[Array, ""]:
    bad = input_failure(model, mutants)
    return first_failure((resident_code != OK, resident_code), (bad != OK, bad), (jnp.any(broken), code))


@brisk_jit
def _fitness(model: Evolving, mutants: Array, among: Resident, must_live: bool) -> tuple[Array, Status]:
    on = among._attractor
    values = fitness(model, mutants, among.community.traits, on)
    code = _failure(model, mutants, on.failure if must_live else on.code, jnp.isnan(values), NON_FINITE_FITNESS)
    return mask(values, code == OK), Status(code)


@brisk_jit
def _gradient(model: Evolving, among: Resident) -> tuple[Array, Status]:
    on, traits = among._attractor, among.community.traits
    values = gradient(model, traits, traits, on)
    excluded = jnp.any(jnp.all(among.community.densities.reshape(len(traits), -1) == 0, axis=1))
    resident_code = first_failure((on.failure != OK, on.failure), (excluded, EXCLUDED))
    code = _failure(model, traits, resident_code, ~jnp.isfinite(values), NON_FINITE_GRADIENT)
    return mask(values, code == OK), Status(code)
