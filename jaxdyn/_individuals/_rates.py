"""The rates of every bin, and how they divide into births, moves between classes and deaths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.codes import NEGATIVE_BIRTHS, NEGATIVE_DEATHS, NEGATIVE_MOVES, NON_FINITE
from .._core.status import first_failure
from .._jax.jaxprs import hoisted
from .._jax.tracing import as_floats, tolerance
from .._jax.users_code import users_code
from ..dynamics._model import System
from ..evolution._community import Community
from ..evolution._guild import guilds_of
from ._binned import Binned, Layout, Numbers

_MOST_ENTRIES = 2**25

Matrices = Float[Array, "bin k k"]


class Vital(NamedTuple):
    """What the model's `growth` and `births` give for each bin of a guild."""

    growth: Matrices
    births: Matrices | None


class Rates(NamedTuple):
    """Each guild's rates, and what `others_rate` gives."""

    guilds: list[Vital]
    others: Float[Array, " other"] | Any


class Events(NamedTuple):
    """Rates per individual of class j: of offspring in class i, of moving to class i, and of death.

    In discrete time they are numbers and chances per generation, and staying in a class counts as a move.
    """

    births: Matrices
    moves: Matrices
    deaths: Numbers


def rates_of(binned: Binned) -> Callable[[Float[Array, ""], Layout], Rates]:
    """The rates, as a function of the time and the densities."""
    model, name = binned.model, type(binned.model).__name__
    jax.eval_shape(lambda system: system(0.0, system.start), System(model, binned.start))  # it checks the shapes

    def rates(t: Array, state: Layout) -> Rates:
        community = Community(binned.traits, binned.shaped(state.numbers), state.others)
        with users_code(name):
            env, found = model.environment(t, community), []
            for bins, numbers in zip(binned.guilds, state.numbers, strict=True):
                growth, births, k = guilds_of(model)[bins.name].growth, bins.births, numbers.shape[1]

                def one(trait: Array, growth: Any = growth, births: Any = births, k: int = k) -> Vital:
                    born = None if births is None else _birth_matrix(births(model, trait, env), k, name)
                    return Vital(as_floats(growth(trait, env), "growth").reshape(k, k), born)

                found.append(jax.vmap(one)(bins.traits))
            others = None if state.others is None else as_floats(model.others_rate(community, env), "others_rate")
        return Rates(found, None if others is None else others.ravel())

    function, largest = hoisted(rates, jnp.zeros(()), binned.first())
    if largest > _MOST_ENTRIES:
        raise ValueError(
            f"On these bins {name} makes an array of {largest:,} numbers, as by comparing every pair of bins, and "
            f"{_MOST_ENTRIES:,} is the most. Use fewer bins, such as bins=41 for two traits."
        )
    return function


def _birth_matrix(given: Any, k: int, name: str) -> Float[Array, "k k"]:
    births = as_floats(given, f"What {name}.births returns")
    if births.shape not in ((), (k,), (k, k)):
        wanted = "a scalar" if k == 1 else f"a scalar, a rate for each of the {k} classes, or a {k}×{k} matrix"
        raise ValueError(f"The births of {name} have shape {births.shape}, but must be {wanted}.")
    return births if births.ndim == 2 else births * jnp.eye(k)


def times(matrices: Matrices, numbers: Numbers) -> Numbers:
    """Each bin's matrix times its vector, written out, as a batch of tiny matrix products is slow."""
    return jnp.sum(matrices * numbers[:, None], axis=2)


def diagonal(matrices: Matrices) -> Numbers:
    """Each bin's diagonal."""
    return jnp.sum(jnp.where(jnp.eye(matrices.shape[1], dtype=bool), matrices, 0.0), axis=1)


def off_diagonal(matrices: Matrices) -> Matrices:
    """The matrices with a diagonal of zeros."""
    return jnp.where(jnp.eye(matrices.shape[1], dtype=bool), 0.0, matrices)


def events(vital: Vital, turnover: Float[Array, ""], discrete: bool) -> Events:
    """The events that add up to `growth`. A rate is negative here if the model's is."""
    growth, births = vital
    if discrete:
        births = growth if births is None else births
        return Events(births, growth - births, 1 - jnp.sum(growth - births, axis=1))
    if births is None:
        births = (turnover + jnp.maximum(jnp.sum(growth, axis=1, keepdims=True), 0.0)) * jnp.eye(growth.shape[1])
    return Events(births, off_diagonal(growth - births), jnp.sum(births - growth, axis=1))


def finite(rates: Rates) -> Rates:
    """The guilds' rates with 0 for NaN and infinity. A model need not be defined where nobody lives."""
    return rates._replace(guilds=jax.tree.map(lambda rate: jnp.where(jnp.isfinite(rate), rate, 0.0), rates.guilds))


def fault(binned: Binned, rates: Rates, occupied: list[Bool[Array, "bin k"]]) -> Int[Array, ""]:
    """The status of the rates of the occupied classes."""
    codes = [] if rates.others is None else [jnp.where(jnp.isfinite(rates.others), 0, NON_FINITE)]
    for vital, here in zip(rates.guilds, occupied, strict=True):
        births, moves, deaths = events(vital, binned.turnover, binned.model.discrete)
        rounding = -tolerance(1e-10) * jnp.sum(jnp.abs(births) + jnp.abs(vital.growth), axis=1)
        code = first_failure(
            (~jnp.isfinite(rounding), NON_FINITE),
            (jnp.min(births, axis=1) < rounding, NEGATIVE_BIRTHS),
            (jnp.min(moves, axis=1) < rounding, NEGATIVE_MOVES),
            (deaths < rounding, NEGATIVE_DEATHS),
        )
        codes.append(jnp.where(here, code, 0))
    return jnp.max(jnp.array([jnp.max(each, initial=0) for each in codes])).astype(jnp.int32)
