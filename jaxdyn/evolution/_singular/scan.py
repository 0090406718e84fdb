"""The search for all zeros of the selection gradient of one scalar trait.

The gradient is evaluated on a grid of nodes, and each node then takes at most one job: to close in on a sign change
just below it, or on the edge of a neutral stretch beside it. One loop does the scan, a pass from other starts and the
jobs, so that the resident solver is compiled once, and each pass computes only the nodes that are still at work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import EXTINCT, NON_FINITE_GRADIENT, OK
from ..._core.status import first_failure
from ..._jax.selective import where_needed
from ..._jax.tracing import tolerance, unvmap_any
from ..._solve.bracket import Bracket
from .._calling import Cycles
from .._ecology import Ecology
from .._fitness.growth_rate import gradient
from .._resident.attractors import Attractor, cold_seed
from .._scale import Box

IDLE, CROSSING, TOUCHING, AT_BOUND, NEUTRAL_FROM, NEUTRAL_TO = range(6)

_CHUNK = 64
_MAX_PASSES = 90

_SCARCE, _ABUNDANT = 1e-3, 30.0


class Scan(NamedTuple):
    """Per node: where its job ended, and what was found there. `position` is the logit of the fraction of the range."""

    job: Int[Array, " node"]
    position: Float[Array, " node"]
    trait: Float[Array, " node"]
    gradient: Float[Array, " node"]  # per fraction of the range
    attractor: Attractor
    code: Int[Array, " node"]
    gap: Int[Array, " node"]  # the status of each node of the grid itself
    several: Bool[Array, " node"]  # whether another start led to another attractor there
    turn: Float[Array, " node"]  # -1 or 1 where the gradient was seen to fall or rise through zero at `position`
    failure: Int[Array, ""]
    unit: Float[Array, " node"]  # a typical rate
    mean: Float[Array, ""]  # of the size of the gradient
    needs_retry: Bool[Array, ""]

    @property
    def typical(self) -> Float[Array, " node"]:
        """The size against which a gradient is small. The mean will not do where it spans many orders of magnitude."""
        return jnp.minimum(self.mean, 10 * self.unit)

    @property
    def flatness(self) -> Float[Array, " node"]:
        """The gradient that is lost in rounding."""
        return tolerance(1e-12) * self.typical + tolerance(1e-14) * self.unit


class _Loop(NamedTuple):
    """The carry of the scan's loop: each node's bracket, which nodes are still at work, and the passes so far."""

    scan: Scan
    bracket: Bracket
    working: Bool[Array, " node"]
    passes: Int[Array, ""]


def nodes(n: int) -> Float[np.ndarray, " node"]:
    """The grid, as logits: `n` even steps, geometric ones down to 1e-12 from each bound, and a pair about the middle.

    The middle of a symmetric model is singular, and the pair keeps it apart from the points that fork off it.
    """
    half = (np.arange(n // 2) + 0.5) / n
    tail = [
        fraction for fraction in (tolerance(1e-12), tolerance(1e-8), tolerance(1e-5), 1e-3) if fraction < half[0] / 2
    ]
    fractions = np.unique([*tail, *half, 0.5 - tolerance(1e-5)])
    logits = np.log(fractions / (1 - fractions))
    return np.concatenate([logits, -logits[::-1]])


def _located(position: Float[Array, " node"], box: Box) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """The traits at these logits, measured from the nearer bound so as to keep their digits, and the widths there."""
    inset, low = jax.nn.sigmoid(-jnp.abs(position)), position < 0

    def on(box: Box) -> tuple[Array, Array]:
        traits = box.moved(jnp.where(low, box.lower, box.upper), jnp.where(low, inset, -inset))
        return traits, box.width(traits)

    if box.k is None:
        return on(box)
    return jax.lax.cond(unvmap_any(box.k > 0), lambda: on(box), lambda: on(box._replace(k=None)))


def scan(ecology: Ecology, box: Box, n: int, *, cycles: Cycles, edges: bool, alternatives: bool, valid: Array) -> Scan:
    """Scan the range and finish every job. Nothing is computed unless `valid`. Not differentiable."""
    grid = nodes(n).astype(jnp.result_type(float))
    size, surveys = len(grid), 1 + alternatives

    def plan(state: Scan) -> tuple[Scan, Bracket, Array]:
        """After the first pass, give each node its job and its bracket, and say which have work to do."""
        g, code = state.gradient, state.code
        even = (code == OK) & (np.abs(grid) < np.log(2 * n))
        state = state._replace(mean=jnp.sum(jnp.where(even, jnp.abs(g), 0.0)) / jnp.maximum(jnp.sum(even), 1))
        noise = state.flatness + state.attractor.accuracy.integration * state.typical
        # At an end, a gradient in proportion to the distance from the bound vanishes on the bound.
        ratio, inner = np.zeros_like(grid), jnp.abs(jnp.where(grid < 0, g[1], g[-2]))
        ratio[[0, -1]] = 3 * np.exp(grid[0] - grid[1])
        noise = jnp.maximum(noise, ratio * jnp.where(jnp.isfinite(inner), inner, 0.0))
        job, other, failure = _assign(g, code, (code == OK) & (jnp.abs(g) <= noise), grid, n)
        ends = jnp.where(job == CROSSING, g, -1.0), jnp.where(job == CROSSING, g[other], 1.0)
        working = (job == CROSSING) | (edges & (job >= NEUTRAL_FROM) & (other != jnp.arange(size)))
        bracket = Bracket(state.position, state.position[other], state.position[other], ends[0], ends[1], ends[1])
        return state._replace(job=job, gap=code, failure=failure), bracket, working

    def narrow(state: Scan, bracket: Bracket, working: Array) -> tuple[Scan, Bracket, Array]:
        """Narrow the brackets by the latest pass, and say which nodes still have work to do."""
        flat = (state.code == OK) & (jnp.abs(state.gradient) <= state.flatness)
        value = jnp.where(state.job == CROSSING, state.gradient, jnp.where(flat, -1.0, 1.0))
        bracket = bracket.narrowed(state.position, value)
        trait = state.trait
        rounding = 4 * jnp.finfo(trait.dtype).eps * jnp.abs(trait) / jnp.minimum(trait - box.lower, box.upper - trait)
        distance = rounding + state.attractor.accuracy.location
        crossing = state.job == CROSSING
        done = jnp.where(crossing, bracket.within(distance), jnp.abs(bracket.b - bracket.a) < 1e3 * distance)
        turn = jnp.where(crossing & done, jnp.sign(bracket.fb - bracket.fa) * jnp.sign(bracket.b - bracket.a), 0.0)
        state = state._replace(turn=jnp.where(working, turn, state.turn))
        return state, bracket, working & ~done & ((state.code == OK) | ~crossing)

    def one_pass(carry: _Loop) -> _Loop:
        state, bracket, working, count = carry
        position = jnp.where(working & (count >= surveys), bracket.proposal(), state.position)
        (traits, widths), seeds, needed = _located(position, box), state.attractor, working
        seeds = seeds.replace(y=jnp.where((seeds.code == OK)[:, None], seeds.y, 0.0))
        exploring = count == 1 if alternatives else None
        if exploring is not None:
            y = jnp.where(exploring, other_starts(ecology, traits, seeds.y), seeds.y)
            seeds = seeds.replace(y=y)
            needed = jnp.where(exploring, valid & (seeds.code == OK), working)
        g, found, code, unit = jax.vmap(
            lambda *each: where_needed(each[0], _selection_at, ecology, exploring, *each[1:], chunk=_CHUNK)
        )(needed, traits, seeds)
        g = g * widths

        def updated() -> Scan:
            new, old = (g, found, code, unit), (state.gradient, state.attractor, state.code, state.unit)
            new = jax.tree.map(lambda a, b: jnp.where(working.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)
            incomplete = state.needs_retry | jnp.any(new[1].needs_retry)
            return state._replace(
                position=position,
                trait=traits,
                gradient=new[0],
                attractor=new[1],
                code=new[2],
                unit=new[3],
                needs_retry=incomplete,
            )

        def compare() -> tuple[Scan, Bracket, Array]:
            several = needed & state.attractor.differs_from(found)
            return state._replace(several=several), bracket, working

        stages = [lambda: plan(updated()), *[compare] * alternatives, lambda: narrow(updated(), bracket, working)]
        return _Loop(*jax.lax.switch(count, stages), passes=count + 1)

    seeds = jax.vmap(lambda x: cold_seed(ecology, x[None], cycles=cycles))(jnp.full(size, box.lower))
    none, zeros, no = jnp.zeros(size, jnp.int32), jnp.zeros(size), jnp.zeros(size, bool)
    start = Scan(none, jnp.asarray(grid), zeros, zeros, seeds, none, none, no, zeros, none[0], zeros, zeros[0], no[0])
    # The loop's test looks across any enclosing vmap, so that `count` stays a plain scalar and the `switch` a branch.
    state = jax.lax.while_loop(
        lambda loop: (unvmap_any(jnp.any(loop.working)) | (loop.passes < surveys)) & (loop.passes < _MAX_PASSES),
        one_pass,
        _Loop(start, Bracket(*[zeros] * 6), jnp.full(size, valid), jnp.int32(0)),
    ).scan
    lost = (state.job == CROSSING) & (state.code != OK)  # selection changes sign across residents that die out
    failure = first_failure(
        (state.failure != OK, state.failure), (True, jnp.max(jnp.where(lost & (state.code != EXTINCT), state.code, OK)))
    )
    return state._replace(job=jnp.where(lost, IDLE, state.job), failure=failure)


def _selection_at(
    ecology: Ecology, quick: Any, trait: Float[Array, ""], seed: Attractor
) -> tuple[Array, Attractor, Array, Array]:
    """Solve the resident at one trait. Returns the selection gradient, the attractor, the status and a typical rate."""
    traits = trait[None]
    found = seed.find(ecology, traits, quick=quick)
    g = gradient(ecology, traits, traits, found)[0]
    code = first_failure((found.failure != OK, found.failure), (~jnp.isfinite(g), NON_FINITE_GRADIENT))
    return g, found, code, ecology.typical_rate(traits, found.y)


def _assign(g: Array, code: Array, flat: Array, grid: np.ndarray, n: int) -> tuple[Array, Array, Int[Array, ""]]:
    """Each node's job, the node at the other end of its bracket, and the status if part of the range is unresolved."""
    size, index = len(g), jnp.arange(len(g))
    tail, fraction = jnp.asarray(np.abs(grid) > np.log(2 * n)), jnp.asarray(1 / (1 + np.exp(-grid)))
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
    neutral = (first < last) & ((fraction[high] - fraction[low] > 0.9 / n) | exact)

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


def other_starts(ecology: Ecology, traits: Float[Array, " node"], y: Float[Array, "node n"]) -> Array:
    """A start for each node, far from the state `y` that was found there, to show if there are other attractors.

    In each start every species is either scarce or abundant, and neighbouring nodes take turns. Only equilibria are
    looked for from it: following the dynamics from so far away would take most of the time.
    """
    like = ecology.system(traits[:1]).like
    turn, other = np.arange(len(y))[:, None], np.arange(y.shape[1]) - like.densities.size
    abundant = np.where(other < 0, turn, turn // 2 + other) % 2 == 1
    guesses = jax.vmap(lambda trait: ecology.system(trait[None]).start)(traits)
    return jnp.where(y > 0, y, guesses) * np.where(abundant, _ABUNDANT, _SCARCE).astype(y.dtype)
