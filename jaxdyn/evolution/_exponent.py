"""Invasion fitness by a long run, for residents that settle on neither an equilibrium nor a cycle."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..dynamics._lap import base_period, is_autonomous_flow
from ..numerics._options import whole_number
from ..numerics._quick_jit import brisk_jit
from ..numerics._selective import smoothly_where_needed
from ..numerics._status import OK, Status, define, first_failure, mask, report
from ..numerics._text import table
from ..numerics._tracing import as_floats, is_concrete, tolerance
from ._attractor import EXTINCT, system_of
from ._calling import check_model, input_failure, is_single, naming
from ._growth_rate import carry_mutants
from ._model import Community, EvolutionaryModel, trait_rows
from ._resident import Resident, start_vector, traits_of

RUN_FAILED = define(
    38, "run_failed", "A block of the run gave NaN or ran out of steps; use more blocks, and look with jd.simulate."
)


class InvasionExponent(eqx.Module):
    """The mean growth rate of a rare mutant over a long run, and the standard error of that mean."""

    value: Float[Array, "*mutant"]
    stderr: Float[Array, "*mutant"]
    status: Status

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.code.ndim:
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No exponent. {self.status}"
        return table(("exponent", "standard error"), zip(np.ravel(self.value), np.ravel(self.stderr), strict=True))


def invasion_exponent(
    model: EvolutionaryModel,
    mutant: Any,
    resident: Any,
    *,
    start: Any = None,
    duration: float = 10_000.0,
    blocks: int = 40,
    throw: bool = True,
) -> InvasionExponent:
    """The growth rate of a rare `mutant`, or of several, averaged along the residents' trajectory.

    The run is cut into `blocks`, each rounded up to whole generations or periods of the forcing, after a transient of
    a quarter as many more. The standard error comes from the scatter of the blocks, so each must be long beside the
    memory of the dynamics. The result is differentiable in `mutant` alone: a chaotic orbit has no useful derivative.
    """
    check_model(model)
    if not isinstance(model, EvolutionaryModel):
        raise ValueError(f"{type(model).__name__} is a FitnessModel, which has no dynamics; use jd.invasion_fitness.")
    blocks = whole_number(blocks, "blocks", 4)
    length = as_floats(duration, "duration")
    if length.ndim or (is_concrete(length) and not 0 < float(length) < np.inf):
        raise ValueError(f"duration must be a positive number, not {duration!r}.")
    mutants, traits = trait_rows(model, mutant, "The mutant trait"), traits_of(model, resident)
    if start is None and isinstance(resident, Community | Resident):
        start = resident
    y0 = None if start is None else start_vector(model, traits, start)
    value, stderr, status = _solve(model, mutants, traits, y0, length, blocks)
    report(status, throw, naming(traits))
    return InvasionExponent(*((value[0], stderr[0]) if is_single(model, mutant) else (value, stderr)), status)


@brisk_jit
def _solve(
    model: EvolutionaryModel, mutants: Array, traits: Array, y0: Array | None, duration: Array, blocks: int
) -> tuple[Array, Array, Status]:
    model, traits, y0, length = _no_derivative((model, traits, y0, duration / blocks))
    if not is_autonomous_flow(model):
        length = jnp.ceil(length / base_period(model)) * base_period(model)
    system, bad = system_of(model, traits), input_failure(model, mutants, traits)
    y0 = system.start if y0 is None else y0
    y0 = y0 * (1 + tolerance(1e-9) * jnp.cos(jnp.arange(len(y0))))  # off any unstable equilibrium
    system.check_period()
    types = jnp.concatenate([mutants, traits])
    rates = smoothly_where_needed(bad == OK, _block_rates, system, types, y0, length, blocks, chunk=16)
    mean, stderr = jnp.mean(rates, axis=0), jax.lax.stop_gradient(jnp.std(rates, axis=0, ddof=1)) / np.sqrt(blocks)
    died = (len(traits) > 0) & jnp.all((mean < -4 * stderr - tolerance(1e-10))[len(mutants) :])
    code = first_failure((bad != OK, bad), (jnp.any(jnp.isnan(rates)), RUN_FAILED), (died, EXTINCT))
    return *mask((mean[: len(mutants)], stderr[: len(mutants)]), code == OK), Status(code)


def _block_rates(system: Any, mutants: Array, y0: Array, length: Array, blocks: int) -> Array:
    def block(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        y, log_growth, shapes = carry_mutants(system, mutants, *carry, length)
        return (y, shapes), log_growth / length

    classes = system.like.densities.shape[1:] or (1,)
    start = y0, jnp.full((len(mutants), *classes, 1), 1 / classes[0])
    return jax.lax.scan(block, start, length=blocks + blocks // 4)[1][-blocks:]


@eqx.filter_custom_jvp
def _no_derivative(tree: Any) -> Any:
    return tree


@_no_derivative.def_jvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError("jd.invasion_exponent is differentiable in the mutant alone.")
