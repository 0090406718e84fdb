"""The evolutionary tree: runs of the canonical equation, between which morphs are added.

The morphs sit in a fixed number of slots, so that one compiled run serves them all. Each lineage has a column of its
own in the result, though its slot may be used again.
"""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.codes import ENDLESS_BRANCHING, OK
from ..._core.progress import progress_bar
from ..._core.status import Status
from ..._jax.compiling import compiled, recognising_once
from ..._jax.tracing import is_concrete, is_staging
from .._calling import Cycles, with_cycles_if_needed
from .._community import Community
from .._ecology import Ecology
from .._fitness.growth_rate import fitness
from .._guild import title
from .._resident.attractors import Attractor, Guess, cold_seed
from .._scale import Box
from .._singular.errors import SIGNIFICANT, errors_of
from .._singular.invader import best_invaders
from .._singular.morphs import MOST_TRAITS
from .._singular.selection import Evaluation, evidence_at
from .._singular.verdict import judge
from .history import EVENTS, Evolution, Log
from .segment import Start, logarithmic_guilds, segment
from .stepping import FAILED, RESTING, StepOptions

_MOST_LINEAGES = 1000
_LONG_WORK = 8  # lineages, beyond which progress is shown
_REST = 0.05  # how near a singular point the morphs count as resting, in units of the split
_NEAREST_REST = 1e-7


class _Diversification(NamedTuple):
    """How morphs at a singular point can diversify: by branching, or by the invasion of a distant mutant."""

    halves: Float[Array, "2 morph axis"]  # into which each would split
    gain: Float[Array, " morph"]  # the fitness that the halves gain
    can_split: Bool[Array, " morph"]  # whether both of them can invade already
    invader: Float[Array, "guild axis"]
    invadable: Bool[Array, " guild"]


@compiled("none")
def _diversification(
    ecology: Ecology, x: Array, present: Array, found: Attractor, covariance: Array, split: Array, stepping: StepOptions
) -> _Diversification:
    """Examine the morphs at a singular point, for a split of this size."""
    box, layer, ecology = Box.of(ecology, x, covariance), stepping.layer(ecology, x), ecology.with_only(present)
    x = box.inside(x)
    column_of = Evaluation(x, found, evidence := evidence_at(ecology, x, found, box, layer))
    fixed, width = column_of.held(box) | ~present[:, None], box.width(x)
    _, tests, _ = judge(column_of, box, fixed, found.abundance(ecology, ecology.as_traits(x)), covariance)
    v = split * tests.direction / jnp.maximum(jnp.linalg.norm(tests.direction / width, axis=1), 1e-30)[:, None]

    def along(matrices: Array) -> Array:
        return jnp.sum(jnp.where(fixed[:, None] | fixed[..., None], 0.0, matrices) * v[:, None] * v[..., None], (1, 2))

    gain, own_slope = along(evidence.curvature), along(jnp.einsum("mamb->mab", evidence.slope))
    branches = tests.convergence & (gain > jnp.maximum(own_slope, 0.0))  # the halves must invade each other
    can_split = jnp.abs(jnp.sum(jnp.where(fixed, 0.0, evidence.gradient) * v, axis=1)) < gain / 4
    invader, height, invadable = best_invaders(ecology, x, found, box, evidence.unit)
    if ecology.run is not None:  # what the noise does not decide does not happen
        noise = errors_of(ecology, column_of, box, fixed, covariance, invader)
        branches, invadable = branches & noise.decided[0], invadable & (height > SIGNIFICANT * noise.invader_fitness)
    halves = jnp.clip(box.moved(x, jnp.stack([-v, v]) / width), box.lower, box.upper)
    return _Diversification(halves, gain * branches, can_split, invader, invadable & (height > 0))


class _Tree:
    """The lineages so far. `column` is each slot's lineage, or -1 if the slot is free. Each guild has its own slots."""

    def __init__(self, x: np.ndarray, guilds: np.ndarray, slots: int, times: int) -> None:
        rows = [np.flatnonzero(guilds == guild) for guild in range(guilds[-1] + 1)]
        self.column = np.concatenate([np.pad(its, (0, max(slots - len(its), 0)), constant_values=-1) for its in rows])
        self.guild = np.repeat(np.arange(len(rows)), [max(slots, len(its)) for its in rows])
        self.source = np.where(self.column < 0, np.array([its[0] for its in rows])[self.guild], self.column)
        self.x, self.owners = x[self.source], guilds.tolist()  # the guild of each lineage
        self.paths = [np.full((times, x.shape[1]), np.nan) for _ in x]
        self.events: list[tuple[int, float, int, np.ndarray, int]] = []
        self.last: Any = None

    def alive(self, guild: int) -> int:
        """How many morphs a guild has."""
        return int(np.sum((self.column >= 0) & (self.guild == guild)))

    def note(self, kind: str, time: float, morph: Any, trait: np.ndarray, detail: int = -1) -> None:
        self.events.append((EVENTS.index(kind), time, morph, np.array(trait).ravel(), detail))

    def extend(self, part: Any, since: np.ndarray) -> None:
        """Take in a run, for the output times `since` its start."""
        path, final = part.traits.reshape(len(since), *self.x.shape), part.final.reshape(self.x.shape)
        for slot in np.flatnonzero(self.column >= 0):
            self.paths[self.column[slot]][since] = path[since, slot]
        known = {detail for kind, _, _, _, detail in self.events if EVENTS[kind] == "other_absent"}
        for kind, time, slot, trait, detail in zip(*part._log, strict=True):
            if np.isfinite(time) and not (EVENTS[kind] == "other_absent" and detail in known):
                self.note(EVENTS[kind], time, self.column[slot] if slot >= 0 else -1, trait, detail)
        alive = ~np.isnan(final[:, 0])
        self.column = np.where(alive, self.column, -1)
        self.x, self.last = np.where(alive[:, None], final, self.x), part
        for guild in set(self.guild[alive]):  # a free slot holds a trait at which the model is known to work
            self.x[(self.guild == guild) & ~alive] = final[np.argmax(alive & (self.guild == guild))]

    def add(self, trait: np.ndarray, guild: int) -> int:
        """Give a new lineage a slot. Only a `FitnessModel`, which can have no free ones, needs a new slot."""
        if np.all(self.column >= 0):
            self.x, self.column, self.guild = (
                np.vstack([self.x, trait]),
                np.append(self.column, -1),
                np.append(self.guild, guild),
            )
        slot = int(np.argmax((self.column < 0) & (self.guild == guild)))
        self.x[slot], self.column[slot] = trait, len(self.paths)
        self.paths.append(np.full_like(self.paths[0], np.nan))
        self.owners.append(guild)
        return slot


@recognising_once()
def grow_tree(
    ecology: Ecology,
    start: Start,
    ts: Float[Array, " time"],
    covariance: Array,
    stepping: StepOptions,
    max_morphs: int,
    split: float,
    invasions: bool,
    cycles: Cycles,
) -> Evolution:
    """`evolve` with branching."""
    if is_staging() or not is_concrete((ecology, start, ts, covariance)):
        raise ValueError("branching=True adds morphs as it goes, so it cannot run under jit, vmap or grad.")
    layout, times = ecology.layout, np.asarray(ts)
    guilds = layout.guild_of_rows(len(start.x))
    least, most = max(np.bincount(guilds)), MOST_TRAITS // (start.x.shape[1] * (guilds[-1] + 1))
    if not least <= max_morphs <= most:
        raise ValueError(f"max_morphs must be from {least} to {most} here, not {max_morphs}.")
    if not ecology.has_densities:
        _check_takes_several(ecology, start.x)
    tree = _Tree(np.asarray(start.x), guilds, max_morphs if ecology.has_densities else 0, len(times))
    narrow, ecology = ecology, ecology.replace(layout=layout.resized([max_morphs] * len(layout.names)))
    if ecology.has_guilds:
        covariance = jax.device_put(np.asarray(covariance)[tree.source])
    guess, entries = _padded_guess(narrow, ecology, start, tuple(tree.column.tolist()), cycles)
    now, rest, may_rest, steps = float(times[0]), _REST * split, True, 0

    with contextlib.ExitStack() as stack:
        advance = None
        while True:
            present, since = tree.column >= 0, times >= now
            start = Start(
                *jax.device_put((tree.x.copy(), present, guess, np.array(now - times[0], ts.dtype), np.array(may_rest)))
            )
            stepping = dataclasses.replace(stepping, rest=np.array(rest, ts.dtype))
            part, found = with_cycles_if_needed(segment, ecology, start, ts, covariance, stepping, cycles=cycles)
            guess = found.guess
            part = jax.device_get(part)
            steps, now = steps + int(part.steps), float(part.reached)
            if part._ending == FAILED or len(tree.paths) > _MOST_LINEAGES:
                code = part.status.code if part._ending == FAILED else ENDLESS_BRANCHING
                return _result(ecology, tree, ts, now, steps, FAILED, int(code))
            tree.extend(part, since)
            if advance is not None:
                advance(int(np.sum(since & (times < now))))
            elif len(tree.paths) > _LONG_WORK:
                advance = stack.enter_context(progress_bar("Evolving", len(times), done=int(np.sum(times < now))))
            if part._ending != RESTING:
                return _result(ecology, tree, ts, now, steps, int(part._ending), OK)

            x, present, fraction = jax.device_put((tree.x.copy(), tree.column >= 0, np.array(split)))
            ahead = jax.device_get(_diversification(ecology, x, present, found, covariance, fraction, stepping))
            if np.any((ahead.gain > 0) & ~ahead.can_split) and rest > _NEAREST_REST:
                rest, may_rest = rest / 10, True
            elif np.any(ahead.invadable) and not np.any(ahead.gain > 0) and rest > _NEAREST_REST:
                rest, may_rest = (
                    _NEAREST_REST,
                    True,
                )  # until then, the invader may only be a step that is yet to be taken
            else:
                guess, may_rest = _diversify(tree, ahead, found, now, max_morphs, invasions, np.asarray(entries))
                rest = _REST * split


def _diversify(
    tree: _Tree, ahead: Any, found: Attractor, now: float, max_morphs: int, invasions: bool, entries: np.ndarray
) -> tuple[Guess, bool]:
    """Split the morphs that branch, or let in an invader. Gives the next guess, and whether a morph was added."""
    y, lineages = np.array(found.y), len(tree.paths)
    invader = donor = np.zeros(len(y), bool)
    parents = [slot for slot in np.argsort(-ahead.gain) if ahead.gain[slot] > 0 and ahead.can_split[slot]]
    for slot in parents:
        trait, guild = tree.x[slot].copy(), int(tree.guild[slot])
        if tree.alive(guild) >= max_morphs:
            tree.note("morph_limit", now, tree.column[slot], trait)
            continue
        tree.x[slot], half = ahead.halves[:, slot]
        new = tree.add(half, guild)
        tree.note("branching", now, tree.column[slot], trait, tree.column[new])
        y[entries == slot] = y[entries == new] = y[entries == slot] / 2
    for guild in np.flatnonzero(ahead.invadable).tolist() if not parents else ():
        if invasions and tree.alive(guild) < max_morphs:
            rivals = np.flatnonzero((tree.column >= 0) & (tree.guild == guild))
            new = tree.add(ahead.invader[guild], guild)
            invader, donor = entries == new, np.isin(entries, rivals[:1])
            tree.note("invasion", now, -1, ahead.invader[guild], tree.column[new])
            break
        tree.note("morph_limit" if invasions else "invadable", now, -1, ahead.invader[guild], guild)
    return found.guess_after_invasion(y, invader, donor), len(tree.paths) > lineages


@compiled("none")
def _padded_guess(
    narrow: Ecology, ecology: Ecology, start: Start, rows: tuple[int, ...], cycles: Cycles
) -> tuple[Guess, Float[Array, " n"]]:
    """The first guess with the morphs in their slots, and the slot of each entry of that state, or -1.

    The conserved totals of the start hold however many morphs are added.
    """
    seed = cold_seed(narrow, narrow.as_traits(start.x), cycles=cycles).starting_from(start.chosen)
    if not ecology.has_densities:
        return seed.guess, seed.y
    system = narrow.system(narrow.as_traits(start.x))
    anchor, index = system.anchor_or_default(seed.anchor), np.array(rows)
    shape = (-1, *[1] * (system.like.densities.ndim - 1))
    source = np.maximum.accumulate(index)  # a free slot copies the layout of a morph of its guild

    def padded(y: Array, factor: Any = index >= 0, others: float = 1.0) -> Array:
        state = system.state(y)
        densities = state.densities[source] * factor.reshape(shape)
        community = Community(state.traits[source], densities, None if state.others is None else others * state.others)
        return ecology.flat_state(ecology.to_model(community))

    slots = padded(jnp.ones(seed.y.shape), np.arange(len(index)), -1.0)
    return seed.guess._replace(y=padded(seed.y), anchor=padded(anchor)), slots


def _check_takes_several(ecology: Ecology, x: Array) -> None:
    """Raise unless the `fitness` of a `FitnessModel` accepts several residents."""
    seed = cold_seed(ecology, x, cycles=False)
    try:
        for morphs in (2, 3):
            traits = ecology.as_traits(jnp.repeat(x[:1], morphs, axis=0))
            jax.eval_shape(lambda rows: fitness(ecology, rows, rows, seed), traits)
    except (TypeError, ValueError) as error:
        name = title(ecology.model)
        raise ValueError(f"{name} cannot branch, as its fitness does not take a row per resident morph.") from error


def _result(ecology: Ecology, tree: _Tree, ts: Array, now: float, steps: int, ending: int, code: int) -> Evolution:
    """The tree as an `Evolution`, with a column for each lineage."""
    shape, layout = ecology.layout.shape, ecology.layout
    order = np.argsort(tree.owners, kind="stable")  # the lineages of a guild lie together
    column_of = np.append(np.argsort(order), -1)

    def by_lineage(slots: Any) -> Any:
        rows = np.full((len(order), *shape), np.nan)
        rows[column_of[tree.column[tree.column >= 0]]] = np.reshape(slots, (-1, *shape))[tree.column >= 0]
        return rows

    padding = (0, np.inf, -1, np.full(tree.x.shape[1], np.nan), -1)
    kind, time, morph, trait, detail = (np.array(column) for column in zip(*tree.events, padding, strict=True))
    arose = np.isin(kind, [EVENTS.index("branching"), EVENTS.index("invasion")])
    columns: Any = (
        kind,
        time,
        column_of[morph],
        trait.reshape(-1, *shape),
        np.where(arose, column_of[detail * arose], detail),
    )
    traits, last = (
        np.stack(tree.paths, axis=1)[:, order].reshape(len(ts), -1, *shape),
        tree.last if code == OK else None,
    )
    period = 0.0 if last is None else last.period
    stderr = None if last is None or last.stderr is None else by_lineage(last.stderr)
    floats = {"traits": traits, "final": by_lineage(tree.x), "reached": now, "_period": period, "stderr": stderr}
    fields: dict[str, Any] = jax.tree.map(lambda each: np.where(code == OK, each, np.nan), floats)
    failure: Any = np.int32(code)
    fields |= {"steps": np.int32(steps), "status": Status(failure), "_ending": np.int32(ending), "_log": Log(*columns)}
    return Evolution(
        ts=ts,
        _logarithmic=logarithmic_guilds(ecology),
        _layout=layout.resized(np.bincount(tree.owners)),
        **jax.device_put(fields),
    )
