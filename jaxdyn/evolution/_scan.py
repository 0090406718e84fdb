"""The search for all zeros of the selection gradient of one scalar trait.

The gradient is evaluated on a grid of nodes, and each node then takes at most one job: to close in on a sign change
just below it, or on the edge of a neutral stretch beside it. One loop does the scan and the jobs, so that the resident
solver is compiled once, and each pass computes only the nodes that are still at work.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from ..numerics._bracket import Bracket
from ..numerics._selective import where_needed
from ..numerics._status import OK, first_failure
from ..numerics._tracing import frozen, tolerance
from ._attractor import EXTINCT, Attractor, cold_seed, find
from ._growth_rate import NON_FINITE_GRADIENT, gradient
from ._model import Evolving

IDLE, CROSSING, TOUCHING, AT_BOUND, NEUTRAL_FROM, NEUTRAL_TO = range(6)

_CHUNK = 256
_MAX_PASSES = 90


class Scan(NamedTuple):
    """Per node: where its job ended, and what was found there. `position` is the logit of the share of the range."""

    job: Int[Array, " node"]
    position: Float[Array, " node"]
    gradient: Float[Array, " node"]
    attractor: Attractor
    code: Int[Array, " node"]
    gap: Int[Array, " node"]  # the status of each node of the grid itself
    failure: Int[Array, ""]
    typical: Float[Array, ""]  # the mean size of the gradient
    needs_dynamics: Bool[Array, ""]


def nodes(n: int) -> Float[np.ndarray, " node"]:
    """The grid, as logits: `n` even steps, geometric ones down to 1e-12 from each bound, and a pair about the middle.

    The middle of a symmetric model is singular, and the pair keeps it apart from the points that fork off it.
    """
    half = (np.arange(n // 2) + 0.5) / n
    tail = [share for share in (tolerance(1e-12), tolerance(1e-8), tolerance(1e-5), 1e-3) if share < half[0] / 2]
    shares = np.unique([*tail, *half, 0.5 - tolerance(1e-5)])
    logits = np.log(shares / (1 - shares))
    return np.concatenate([logits, -logits[::-1]])


def trait_at(position: Float[Array, "*n"], lower: Float[Array, ""], upper: Float[Array, ""]) -> Float[Array, "*n"]:
    """The trait at a logit, measured from the nearer bound so as to keep its digits."""
    inset = (upper - lower) * jax.nn.sigmoid(-jnp.abs(position))
    return jnp.where(position < 0, lower + inset, upper - inset)


def scan(model: Evolving, lower: Array, upper: Array, n: int, *, cycles: bool, edges: bool, valid: Array) -> Scan:
    """Scan the range and finish every job. Nothing is computed unless `valid`. Not differentiable."""
    model, lower, upper = frozen((model, lower, upper))
    grid = jnp.asarray(nodes(n))
    size = len(grid)

    def flatness(typical: Array) -> Array:
        return tolerance(1e-12) * typical + tolerance(1e-14) / (upper - lower)

    def plan(state: Scan, _: Bracket, __: Array) -> tuple[Scan, Bracket, Array]:
        g, code = state.gradient, state.code
        even = (code == OK) & (jnp.abs(grid) < np.log(2 * n))
        typical = jnp.sum(jnp.where(even, jnp.abs(g), 0.0)) / jnp.maximum(jnp.sum(even), 1)
        noise = flatness(typical) + state.attractor.cycling * tolerance(1e-9) * typical
        # At an end, a gradient in proportion to the distance from the bound vanishes on the bound.
        ratio = 3 * jnp.exp(grid[0] - grid[1])
        noise = (
            noise.at[0].max(ratio * jnp.nan_to_num(jnp.abs(g[1]))).at[-1].max(ratio * jnp.nan_to_num(jnp.abs(g[-2])))
        )
        job, other, failure = _assign(g, code, (code == OK) & (jnp.abs(g) <= noise), grid, n)
        ends = jnp.where(job == CROSSING, g, -1.0), jnp.where(job == CROSSING, g[other], 1.0)
        working = (job == CROSSING) | (edges & (job >= NEUTRAL_FROM) & (other != jnp.arange(size)))
        bracket = Bracket(grid, grid[other], grid[other], ends[0], ends[1], ends[1])
        return state._replace(job=job, gap=code, failure=failure, typical=typical), bracket, working

    def narrow(state: Scan, bracket: Bracket, working: Array) -> tuple[Scan, Bracket, Array]:
        flat = (state.code == OK) & (jnp.abs(state.gradient) <= flatness(state.typical))
        value = jnp.where(state.job == CROSSING, state.gradient, jnp.where(flat, -1.0, 1.0))
        bracket = bracket.narrowed(state.position, value)
        trait = trait_at(state.position, lower, upper)
        rounding = 4 * jnp.finfo(trait.dtype).eps * jnp.abs(trait) / jnp.minimum(trait - lower, upper - trait)
        distance = rounding + jnp.where(state.attractor.cycling, tolerance(1e-9), tolerance(1e-12))
        done = jnp.where(
            state.job == CROSSING, bracket.within(distance), jnp.abs(bracket.b - bracket.a) < 1e3 * distance
        )
        return state, bracket, working & ~done & ((state.code == OK) | (state.job != CROSSING))

    def one_pass(carry: tuple[Scan, Bracket, Array, Array]) -> tuple[Scan, Bracket, Array, Array]:
        state, bracket, working, count = carry
        position = jnp.where(working & (count > 0), bracket.proposal(), state.position)
        new = jax.vmap(lambda needed, x, seed: where_needed(needed, _probe, model, x, seed, chunk=_CHUNK, hot=True))(
            working, trait_at(position, lower, upper), state.attractor
        )
        old = state.gradient, state.attractor, state.code
        g, found, code = jax.tree.map(lambda a, b: jnp.where(working.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)
        needs_dynamics = state.needs_dynamics | jnp.any(found.needs_dynamics)
        state = state._replace(position=position, gradient=g, attractor=found, code=code, needs_dynamics=needs_dynamics)
        return *jax.lax.cond(count == 0, plan, narrow, state, bracket, working), count + 1

    seeds = jax.vmap(lambda x: cold_seed(model, x[None], cycles=cycles))(trait_at(grid, lower, upper))
    none, zeros = jnp.zeros(size, jnp.int32), jnp.zeros(size)
    start = Scan(none, grid, zeros, seeds, none, none, jnp.int32(OK), jnp.zeros(()), jnp.array(False))
    # The loop's test looks across any enclosing vmap, so that `count` stays a plain scalar and the `cond` a branch.
    state = jax.lax.while_loop(
        lambda carry: unvmap_any(jnp.any(carry[2])) & (carry[3] < _MAX_PASSES),
        one_pass,
        (start, Bracket(*[zeros] * 6), jnp.full(size, valid), jnp.int32(0)),
    )[0]
    lost = (state.job == CROSSING) & (state.code != OK)  # selection changes sign across residents that die out
    failure = first_failure(
        (state.failure != OK, state.failure), (True, jnp.max(jnp.where(lost & (state.code != EXTINCT), state.code, OK)))
    )
    return state._replace(job=jnp.where(lost, IDLE, state.job), failure=failure)


def _probe(model: Evolving, trait: Float[Array, ""], seed: Attractor) -> tuple[Array, Attractor, Int[Array, ""]]:
    traits = trait[None]
    found = find(model, traits, dataclasses.replace(seed, y=jnp.where(seed.code == OK, seed.y, 0.0)))
    g = gradient(model, traits, traits, found)[0]
    return g, found, first_failure((found.failure != OK, found.failure), (~jnp.isfinite(g), NON_FINITE_GRADIENT))


def _assign(g: Array, code: Array, flat: Array, grid: Array, n: int) -> tuple[Array, Array, Int[Array, ""]]:
    """Each node's job, the node at the other end of its bracket, and the status if part of the range is unresolved."""
    size, index = len(g), jnp.arange(len(g))
    tail, share = jnp.abs(grid) > np.log(2 * n), jax.nn.sigmoid(grid)
    failed = (code != OK) & (code != EXTINCT)
    # A lone failure, or one in the geometric tails, only makes the grid coarser there.
    passed_over = failed & (tail | ~(jnp.roll(failed, 1) | jnp.roll(failed, -1)))
    signed = (code == OK) & ~flat

    def previous(marked: Array) -> Array:
        return jnp.append(-1, jax.lax.cummax(jnp.where(marked, index, -1))[:-1])

    def following(marked: Array) -> Array:
        return jnp.append(jax.lax.cummin(jnp.where(marked, index, size), reverse=True)[1:], size)

    solid = ~flat & ~passed_over
    below, above = previous(solid), following(solid)
    # The run of flat nodes that each node is in or, for a solid node, that lies just below it.
    first = jnp.append(following(flat), jnp.argmax(jnp.append(flat, True)))[below]
    last = jnp.where(solid, previous(flat), jnp.append(previous(flat), jnp.max(jnp.where(flat, index, -1)))[above])
    low, high = jnp.minimum(first, size - 1), jnp.maximum(last, 0)
    exact = (g[low] == 0) & (g[high] == 0) & ~(tail[low] & tail[high])
    neutral = (first < last) & ((share[high] - share[low] > 0.9 / n) | exact)

    sign = jnp.append(jnp.where(signed, jnp.sign(g), 0.0), 0.0)  # and 0 beyond either end
    crossing = signed & (sign[below] * sign[:-1] < 0) & ~neutral
    at_end = (below < 0) | (above == size)
    outermost = index == jnp.where(above == size, last, first)
    touching = flat & ~neutral & outermost & (at_end | (sign[below] * sign[above] > 0))
    held = signed & tail & (((previous(~passed_over) < 0) & (g < 0)) | ((following(~passed_over) == size) & (g > 0)))
    opens, closes = flat & neutral & (index == first), flat & neutral & (index == last)
    job = jnp.select(
        [crossing, touching, held, opens, closes], [CROSSING, TOUCHING, AT_BOUND, NEUTRAL_FROM, NEUTRAL_TO]
    )
    other = jnp.clip(jnp.select([opens, closes], [index - 1, index + 1], below), 0, size - 1)
    unresolved = failed & ~passed_over
    failure = first_failure((jnp.any(unresolved), code[jnp.argmax(unresolved)]), (jnp.all(code != OK), code[size // 2]))
    return job.astype(jnp.int32), other, failure
