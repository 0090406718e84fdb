"""Long runs of residents that never settle, in a random environment or in chaos, and the estimates from them.

A run is cut into blocks, after a transient of a quarter as many. Only a few numbers are kept for each block, so the
memory does not grow with the duration.

Where a perturbation of the residents dies away, the derivative of a run is that of the long-run mean. In chaos it is
not. There, residents are run only at the nodes of a fixed lattice of traits, and interpolated between them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.jaxprs import inputs_of_jumps
from ..._jax.selective import smoothly_where_needed, where_any
from ..._jax.tracing import frozen, largest, tolerance
from ..._solve.linear import generic_direction
from ..._solve.undefined import sum_of_floats, undefined_unless
from ...dynamics._cycles.period_map import base_period, is_autonomous_flow, trace_amount
from .._community import Community
from .._ecology import ResidentSystem
from .._guild import title
from .._model import draw_interval, first_draw, next_draws
from .._scale import Box
from .carrying import carry_mutants, carry_total

_AT_ONCE = 64  # generations, whose draws are made together
_MANY_MUTANTS = 32
_SENSITIVE = 1e3  # the growth of a perturbation over the whole run, beyond which the resident is chaotic

T = TypeVar("T")

_NODES = 32  # of the lattice, along each axis
_DRAW, _STATE = 0, 1


class BlockPlan(NamedTuple):
    """How a block is run: as `stretches` calls of the integrator, each over `draws` draws that last for a `span`."""

    span: Float[Array, ""]
    stretches: Array
    draws: int

    @classmethod
    def of(cls, ecology: Any) -> "BlockPlan":
        """Blocks are whole generations, periods and draws."""
        length = frozen(ecology.run.duration) / ecology.run.blocks
        length = jnp.where((length > 0) & (length < jnp.inf), length, 1.0)
        if not is_autonomous_flow(ecology.model):
            length = jnp.ceil(length / frozen(base_period(ecology.model))) * base_period(ecology.model)
        if ecology.run.key is None:
            return cls(length, jnp.int32(1), 1)
        span, draws = draw_interval(ecology.model), _AT_ONCE if _is_plain_map(ecology) else 1
        return cls(span, jnp.ceil(frozen(length / (span * draws)) - 1e-9).astype(jnp.int32), draws)

    @property
    def length(self) -> Float[Array, ""]:
        """The duration of a block."""
        return self.span * self.stretches * self.draws


def _is_plain_map(ecology: Any) -> bool:
    """Whether each generation is one call of the equations, with a draw of its own."""
    model = ecology.model
    return ecology.run.key is not None and model.discrete and model.period is None and not hasattr(model, "draw_every")


def _over_blocks(ecology: Any, traits: Array, anchor: Array, extra: Any, total: Array, advance: Callable) -> Any:
    """Make a long run. Returns each block's `total` per unit of time, and the states before and after the blocks.

    `advance(system, y, extra, drawn, t, span)` gives the new `y` and `extra`, and what is added to the total.
    """
    run, plan, system = ecology.run, BlockPlan.of(ecology), ecology.with_any_draw().system(traits)
    system.check_period()
    y = system.period_map.lifted(system.anchor_or_default(anchor))
    y = y * (1 + tolerance(1e-9) * generic_direction(len(y)))  # off any unstable equilibrium

    def block(carry: tuple[Any, ...], index: Array) -> tuple[tuple[Any, ...], tuple[Array, Array]]:
        def stretch(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            (y, extra, last, total), first, drawn = carry, (index * plan.stretches + i) * plan.draws, None
            if run.key is not None:
                drawn = next_draws(ecology.model, run.random_key, first + jnp.arange(plan.draws), last)
                last = jax.tree.map(lambda each: each[-1], drawn)
            y, extra, gained = advance(
                system, y, extra, drawn if plan.draws > 1 else last, first * plan.span, plan.span
            )
            return y, extra, last, total + gained

        *carry, gained = jax.lax.fori_loop(jnp.int32(0), plan.stretches, stretch, (*carry, total))  # pyright: ignore[reportAssignmentType]
        return tuple(carry), (gained / plan.length, carry[0])

    last = None if run.key is None else jax.tree.map(jnp.asarray, first_draw(ecology.model, run.random_key))
    totals, ends = jax.lax.scan(block, (y, extra, last), jnp.arange(run.blocks + run.blocks // 4, dtype=jnp.int32))[1]
    return totals[-run.blocks :], ends[-run.blocks - 1 :]


def _generations(system: ResidentSystem, y: Array, drawn: Any) -> tuple[Array, Float[Array, "draw n"]]:
    """The state after a generation for each draw, and that before each."""
    return jax.lax.scan(
        lambda y, drawn: (jnp.maximum(system.with_draw(drawn)(0.0, y), trace_amount() ** 1.35), y), y, drawn
    )


def block_rates(ecology: Any, traits: Array, anchor: Array, mutants: Array) -> Float[Array, "block mutant"]:
    """The mean growth rate of each mutant in each block."""
    classes = ecology.system(traits).classes

    def advance(
        system: ResidentSystem, y: Array, shapes: Array, drawn: Any, t: Array, span: Array
    ) -> tuple[Array, Array, Array]:
        if not _is_plain_map(ecology):
            y, log_growth, shapes = carry_mutants(system.with_draw(drawn), mutants, y, shapes, span, t)
            return y, shapes, log_growth

        def grow(shapes: Array, now: tuple[Any, Array]) -> tuple[Array, Array]:
            grown = jnp.sum(
                system.with_draw(now[0]).mutant_matrices(mutants, 0.0, now[1])[..., None] * shapes[:, None], axis=2
            )
            size = jnp.sum(grown, axis=1, keepdims=True)
            return jnp.where(size > 0, grown / jnp.where(size > 0, size, 1.0), shapes), size[:, 0, 0]

        y, ys = _generations(system, y, drawn)
        if classes > 1:
            shapes, sizes = jax.lax.scan(grow, shapes, (drawn, ys))
            return y, shapes, jnp.sum(jnp.log(sizes), axis=0)
        return (
            y,
            shapes,
            (_log_of_product if len(mutants) >= _MANY_MUTANTS else _sum_of_logs)((system, mutants, drawn, ys)),
        )

    shapes = jnp.full((len(mutants), classes, 1), 1 / classes)
    return _over_blocks(ecology, traits, anchor, shapes, jnp.zeros(len(mutants)), advance)[0]


def _multipliers(system: ResidentSystem, mutants: Array, drawn: Any, ys: Array) -> Float[Array, "draw mutant"]:
    """What each mutant of one class is multiplied by in each generation."""
    return jax.vmap(lambda drawn, y: system.with_draw(drawn).mutant_matrices(mutants, 0.0, y)[:, 0, 0])(drawn, ys)


def _sum_of_logs(generations: tuple[Any, ...]) -> Float[Array, " mutant"]:
    """The log growth of each mutant over some generations, which are given as the arguments of `_multipliers`."""
    return jnp.sum(jnp.log(_multipliers(*generations)), axis=0)


@eqx.filter_custom_jvp
def _log_of_product(generations: tuple[Any, ...]) -> Float[Array, " mutant"]:
    """`_sum_of_logs`, with one logarithm in the place of many wherever the product neither overflows nor underflows."""
    system, mutants, drawn, ys = generations

    def reduced(operation: Callable[[Array, Array], Array]) -> Array:
        def take_in(so_far: Array, now: tuple[Any, Array]) -> tuple[Array, None]:
            return operation(so_far, system.with_draw(now[0]).mutant_matrices(mutants, 0.0, now[1])[:, 0, 0]), None

        return jax.lax.scan(take_in, jnp.ones(len(mutants)), (drawn, ys), unroll=16)[0]

    first = _multipliers(system, mutants, *jax.tree.map(lambda rows: rows[:1], (drawn, ys)))[0]
    logs = jnp.log(reduced(jnp.multiply) * jnp.sign(first))  # negative multipliers must not cancel
    exact = jnp.abs(logs) < 0.9 * np.log(jnp.finfo(logs.dtype).max)

    def doubtful() -> Array:
        right = exact | (reduced(jnp.minimum) == 0)
        return jnp.where(right, logs, where_any(jnp.any(~right), _sum_of_logs, generations))

    return jnp.where(exact, logs, where_any(jnp.any(~exact), doubtful))


@_log_of_product.def_jvp
def _log_of_product_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, change = eqx.filter_jvp(_sum_of_logs, primals, tangents)
    return value, jnp.zeros_like(value) if change is None else change


def block_means(
    ecology: Any, traits: Array, anchor: Array
) -> tuple[Float[Array, "block n"], Float[Array, "block+1 n"]]:
    """The residents' mean state in each block, and their state before and after each."""

    def advance(
        system: ResidentSystem, y: Array, _: None, drawn: Any, t: Array, span: Array
    ) -> tuple[Array, None, Array]:
        if _is_plain_map(ecology):
            y, ys = _generations(system, y, drawn)
            return y, None, jnp.sum(ys, axis=0)
        y, total = carry_total(system.with_draw(drawn), lambda y: y, y, span, t)
        return y, None, total

    return _over_blocks(ecology, traits, anchor, None, jnp.zeros(anchor.shape), advance)


class Survey(NamedTuple):
    """The residents' mean state, which is 0 for morphs that die out."""

    y: Float[Array, " n"]
    chaotic: Bool[Array, ""]
    finite: Bool[Array, ""]


def survey(ecology: Any, traits: Array, anchor: Array) -> Survey:
    """What becomes of the residents. With no key, they count as chaotic."""
    system = ecology.system(traits)
    anchor = system.anchor_or_default(anchor)
    if anchor.size == 0:
        return Survey(anchor, jnp.array(False), jnp.array(True))
    if ecology.run.key is None:
        (means, ends), chaotic = block_means(ecology, traits, anchor), jnp.array(True)
    else:
        nudge = anchor * generic_direction(len(anchor))
        (means, ends), (_, moved) = jax.jvp(lambda y: block_means(ecology, traits, y), (anchor,), (nudge,))
        chaotic = ~(largest(jnp.abs(moved[-1] / ends[-1]), initial=0.0) < _SENSITIVE)
    totals = jax.vmap(system.morph_totals)(ends)
    changes = jnp.diff(jnp.log(totals), axis=0)
    decline, error = -jnp.sum(changes, axis=0), jnp.std(changes, axis=0, ddof=1) * np.sqrt(len(changes))
    # The changes of a morph that persists cancel out, so that its decline is small beside their scatter.
    dead = jnp.any(totals < 1e3 * trace_amount(), axis=0) | (decline > jnp.minimum(jnp.maximum(3 * error, 3.0), 40.0))
    mean = system.state(jnp.mean(means, axis=0))
    densities = jnp.where(dead.reshape(-1, *[1] * (mean.densities.ndim - 1)), 0.0, mean.densities)
    y = system.flat(Community(traits, densities, mean.others))
    return Survey(jnp.where(y < 1e3 * trace_amount(), 0.0, y), chaotic, jnp.all(jnp.isfinite(ends)))


def estimate(
    by_block: Callable[..., Array], ecology: Any, traits: Array, chaotic: Bool[Array, ""], interpolate: bool, *args: Any
) -> Array:
    """The mean over the blocks of `by_block(model, traits, *args)`.

    For `chaotic` residents its derivative in the parameters is NaN, as is that in `traits` unless they `interpolate`.
    """
    weights, ecology = ecology.run.weights, ecology.with_weights(None)
    unknown = undefined_unless(~chaotic, sum_of_floats((ecology.model, None if interpolate else traits)))
    unknown += 0.0 if ecology.run.key is None else _refusing_jumps(ecology, traits)
    if ecology.run.key is None:
        blocks = (
            None
            if interpolate
            else smoothly_where_needed(True, by_block, *frozen((ecology, traits)), *args, chunk=None)
        )
    else:
        blocks = smoothly_where_needed(~(chaotic & interpolate), by_block, ecology, traits, *args, chunk=None)
    if interpolate:
        nodes, fractions = _simplex(frozen(ecology), traits)
        at_nodes = jax.vmap(
            lambda node: smoothly_where_needed(chaotic, by_block, frozen(ecology), node, *args, chunk=None)
        )
        between = jnp.tensordot(fractions, at_nodes(nodes), 1)
        blocks = between if blocks is None else jnp.where(chaotic, between, blocks)
    assert blocks is not None
    return (jnp.mean(blocks, axis=0) if weights is None else _weighted(weights, blocks)) + unknown


def _weighted(weights: Float[Array, " block"], blocks: Float[Array, "block entry"]) -> Float[Array, " entry"]:
    """The weighted mean of the blocks. It is -inf if a mutant's multiplier was once 0, even in a block of weight 0."""
    lethal = jnp.any(blocks == -jnp.inf, axis=0)
    return jnp.where(lethal, jnp.mean(blocks, axis=0), weights @ jnp.where(lethal, 0.0, blocks))


@eqx.filter_custom_jvp
def _refusing_jumps(ecology: Any, traits: Array) -> Float[Array, ""]:
    """Zero, whose derivative raises if it is in a parameter that sets the chance of an event: fixed draws miss that."""
    return jnp.zeros(())


@_refusing_jumps.def_jvp
def _refuse_jumps(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (ecology, traits), changes = primals, jax.tree.leaves_with_path(tangents[0].model)
    if changes:
        fields = {path[0].name: getattr(ecology.model, path[0].name) for path, _ in changes}
        fields = {name: value for name, value in fields.items() if eqx.is_array(value)}

        def rates(fields: dict[str, Array], key: Array, traits: Array, y: Array) -> Array:
            inner = eqx.tree_at(lambda m: [getattr(m, name) for name in fields], ecology.model, list(fields.values()))
            changed = ecology.replace(model=inner, run=dataclasses.replace(ecology.run, key=key))
            return changed.with_any_draw().system(traits)(0.0, y)

        traced = jax.make_jaxpr(rates)(fields, ecology.run.key, traits, ecology.system(traits).start)
        labels = [frozenset([label]) for label in (*sorted(fields), _DRAW, _STATE, _STATE)]
        for reached in inputs_of_jumps(traced.jaxpr, labels):
            if _DRAW in reached and _STATE not in reached and (names := sorted(reached - {_DRAW})):
                raise ValueError(
                    f"{title(ecology.model, names[0])} acts through a jump in what is drawn, so a run has no "
                    "derivative in it. Use jd.sweep with one key, or make the draw a smooth function of it."
                )
    return jnp.zeros(()), jnp.zeros(())


def _simplex(ecology: Any, traits: Array) -> tuple[Float[Array, "node morph *trait"], Float[Array, " node"]]:
    """The corners of the lattice's simplex that holds these traits (Kuhn 1960), and their weights."""
    x = traits.reshape(len(traits), -1)
    box = Box.of(ecology, jnp.zeros(x.shape))
    has_lower, has_upper = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    origin = jnp.where(has_lower, box.lower, jnp.where(has_upper, box.upper - box.extent, 0.0))
    position = box.fractions(origin, x) * _NODES - 0.5
    corner = jnp.clip(
        jnp.floor(frozen(position)), jnp.where(has_lower, 0, -jnp.inf), jnp.where(has_upper, _NODES - 2, jnp.inf)
    )
    inside = jnp.where(box.fixed, -1.0, position - corner).ravel()
    order = jnp.argsort(-frozen(inside))
    steps = (jnp.argsort(order) < np.arange(x.size + 1)[:, None]).reshape(-1, *x.shape)
    nodes = box.inside(box.moved(origin, (corner + steps + 0.5) / _NODES))
    return nodes.reshape(-1, *traits.shape), -jnp.diff(inside[order], prepend=1.0, append=0.0)


def leaving_out(statistic: Callable[[Any], T], ecology: Any) -> T:
    """`statistic(model)` with each block of the run left out in turn. The run itself is made once."""
    blocks = ecology.run.blocks
    return jax.vmap(lambda weights: statistic(ecology.with_weights(weights)))((1 - jnp.eye(blocks)) / (blocks - 1))


def jackknife(values: T) -> T:
    """The standard errors of what `leaving_out` gave. They carry no derivative."""
    return jax.tree.map(lambda each: jnp.std(frozen(each), axis=0) * np.sqrt(len(each) - 1), values)
