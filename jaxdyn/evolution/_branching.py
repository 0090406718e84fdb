"""The evolutionary tree: runs of the canonical equation, between which morphs are added.

The morphs sit in a fixed number of slots, so that one compiled run serves them all. Each lineage has a column of its
own in the result, though its slot may be used again.
"""

import contextlib
import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics._progress import progress_bar
from ..numerics._quick_jit import quick_jit
from ..numerics._status import OK, Status, define, mask
from ..numerics._tracing import is_concrete
from ._attractor import Attractor, cold_seed
from ._calling import with_cycles_if_needed
from ._canonical import FAILED, RESTING, Policy, Start
from ._growth_rate import abundance, fitness
from ._history import EVENTS, Evolution, Log
from ._invader import best_invader
from ._model import Evolving, FitnessModel
from ._morphs import MOST_TRAITS, Box, as_traits, evidence
from ._point_search import Place, held_at
from ._segment import segment
from ._thinned import thinned
from ._verdict import judge

ENDLESS_BRANCHING = define(
    45, "endless_branching", "Morphs arose more than 1000 times; shorten ts, or look at why they keep dying out."
)

_MOST_LINEAGES = 1000
_LONG_WORK = 8  # lineages, beyond which progress is shown
_REST = 0.05  # how near a singular point the morphs count as resting, in units of the split
_NEAREST_REST = 1e-7


class _Outlook(NamedTuple):
    """What resting morphs can do next."""

    offset: Float[Array, "morph axis"]  # of the two halves from their parent; 0 if it does not branch
    urge: Float[Array, " morph"]  # the fitness that the halves gain
    ripe: Bool[Array, " morph"]  # whether both of them can invade already
    invader: Float[Array, " axis"]
    invadable: Bool[Array, ""]
    box: Box


@partial(quick_jit, optimise=True)
def _outlook(model: Evolving, x: Array, present: Array, found: Attractor, covariance: Array, split: Array) -> _Outlook:
    box, model = Box.of(model, x), thinned(model, present)
    x = box.inside(x)
    seen = evidence(model, x, found)
    fixed = held_at(Place(x, found, seen), box) | ~present[:, None]
    _, tests, _ = judge(seen, box, fixed, abundance(model, as_traits(model, x), found), covariance, found.cycling)
    v = split * tests.direction / jnp.maximum(jnp.linalg.norm(tests.direction / box.width, axis=1), 1e-30)[:, None]

    def along(matrices: Array) -> Array:
        return jnp.sum(jnp.where(fixed[:, None] | fixed[..., None], 0.0, matrices) * v[:, None] * v[..., None], (1, 2))

    urge, own_slope = along(seen.curvature), along(jnp.einsum("mamb->mab", seen.slope))
    branches = tests.convergence & (urge > jnp.maximum(own_slope, 0.0))  # the halves must invade each other
    ripe = jnp.abs(jnp.sum(jnp.where(fixed, 0.0, seen.gradient) * v, axis=1)) < urge / 4
    invader, height, invadable = best_invader(model, x, found, box)
    return _Outlook(v * branches[:, None], urge * branches, ripe, invader, invadable & (height > 0), box)


class _Tree:
    """The lineages so far. `column` is each slot's lineage, or -1 if the slot is free."""

    def __init__(self, x: np.ndarray, slots: int, times: int) -> None:
        self.x = np.concatenate([x, np.repeat(x[:1], slots - len(x), axis=0)])
        self.column = np.where(np.arange(slots) < len(x), np.arange(slots), -1)
        self.paths = [np.full((times, x.shape[1]), np.nan) for _ in x]
        self.events: list[tuple[int, float, int, np.ndarray, int]] = []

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
        self.x = np.where(alive[:, None], final, final[np.argmax(alive)])

    def add(self, trait: np.ndarray) -> int:
        """Give a new lineage a slot."""
        if np.all(self.column >= 0):
            self.x, self.column = np.vstack([self.x, trait]), np.append(self.column, -1)
        slot = int(np.argmax(self.column < 0))
        self.x[slot], self.column[slot] = trait, len(self.paths)
        self.paths.append(np.full_like(self.paths[0], np.nan))
        return slot


def grow_tree(
    model: Evolving,
    start: Start,
    ts: Float[Array, " time"],
    covariance: Array,
    policy: Policy,
    max_morphs: int,
    split: float,
    invasions: bool,
    cycles: bool,
) -> Evolution:
    """`evolve` with branching."""
    if not is_concrete((model, start, -ts, covariance)):  # under `jit`, even this negation is traced
        raise ValueError("branching=True adds morphs as it goes, so it cannot run under jit, vmap or grad.")
    (morphs, axes), times = start.x.shape, np.asarray(ts)
    if not morphs <= max_morphs <= MOST_TRAITS // axes:
        raise ValueError(f"max_morphs must be from {morphs} to {MOST_TRAITS // axes} here, not {max_morphs}.")
    if isinstance(model, FitnessModel):
        _check_takes_several(model, start.x)
    tree = _Tree(np.asarray(start.x), morphs if isinstance(model, FitnessModel) else max_morphs, len(times))
    seed = cold_seed(model, as_traits(model, jnp.asarray(tree.x)), cycles=False)
    seed = seed if start.chosen is None else _padded(model, start.chosen, start.x, tree.x)
    now, rest, armed, steps = float(times[0]), _REST * split, True, 0

    with contextlib.ExitStack() as stack:
        advance = None
        while True:
            present, since = tree.column >= 0, times >= now
            seed = dataclasses.replace(seed, may_cycle=False)  # one structure for every run, so one compilation
            start = Start(jnp.asarray(tree.x), jnp.asarray(present), seed, now - ts[0], jnp.array(armed))
            policy = dataclasses.replace(policy, rest=jnp.asarray(np.float64(rest), dtype=ts.dtype))
            part, seed = with_cycles_if_needed(segment, model, start, ts, covariance, policy, cycles=cycles)
            part = jax.device_get(part)
            steps, now = steps + int(part.steps), float(part.reached)
            if part._ending == FAILED or len(tree.paths) > _MOST_LINEAGES:
                code = part.status.code if part._ending == FAILED else ENDLESS_BRANCHING
                return _result(model, tree, ts, now, steps, FAILED, int(code))
            tree.extend(part, since)
            if advance is not None:
                advance(int(np.sum(since & (times < now))))
            elif len(tree.paths) > _LONG_WORK:
                advance = stack.enter_context(progress_bar("Evolving", len(times), done=int(np.sum(times < now))))
            if part._ending != RESTING:
                return _result(model, tree, ts, now, steps, int(part._ending), OK)

            ahead = _outlook(
                model, jnp.asarray(tree.x), jnp.asarray(tree.column >= 0), seed, covariance, jnp.array(split)
            )
            ahead = jax.device_get(ahead)
            if np.any((ahead.urge > 0) & ~ahead.ripe) and rest > _NEAREST_REST:
                rest, armed = rest / 10, True
            elif ahead.invadable and not np.any(ahead.urge > 0) and rest > _NEAREST_REST:
                rest, armed = _NEAREST_REST, True  # until then, the invader may only be a step that is yet to be taken
            else:
                seed, armed = _diversify(tree, ahead, seed, now, max_morphs, invasions, model)
                rest = _REST * split


def _diversify(
    tree: _Tree, ahead: Any, seed: Attractor, now: float, max_morphs: int, invasions: bool, model: Evolving
) -> tuple[Attractor, bool]:
    """Split the morphs that branch, or let in an invader. Gives the new seed, and whether a morph was added."""
    y, classes = np.array(seed.y), _classes(model, tree.x)
    densities, lineages = y[: len(tree.x) * classes].reshape(len(tree.x), classes), len(tree.paths)
    parents = [slot for slot in np.argsort(-ahead.urge) if ahead.urge[slot] > 0 and ahead.ripe[slot]]
    for slot in parents:
        trait = tree.x[slot].copy()
        if np.sum(tree.column >= 0) >= max_morphs:
            tree.note("morph_limit", now, tree.column[slot], trait)
            continue
        tree.x[slot], half = np.clip(trait + np.outer([-1, 1], ahead.offset[slot]), ahead.box.lower, ahead.box.upper)
        new = tree.add(half)
        tree.note("branching", now, tree.column[slot], trait, tree.column[new])
        if classes:
            densities[[slot, new]] = densities[slot] / 2
    if not parents and ahead.invadable:
        if invasions and np.sum(tree.column >= 0) < max_morphs:
            tree.note("invasion", now, -1, ahead.invader, tree.column[tree.add(ahead.invader)])
        else:
            tree.note("morph_limit" if invasions else "invadable", now, -1, ahead.invader)
    return dataclasses.replace(seed, y=jnp.asarray(y)), len(tree.paths) > lineages


def _classes(model: Evolving, x: Any) -> int:
    """How many entries of the state each morph has."""
    one, two = (len(cold_seed(model, as_traits(model, jnp.asarray(x[[0] * n])), cycles=False).y) for n in (1, 2))
    return two - one


def _padded(model: Evolving, chosen: Attractor, x: Array, slots: np.ndarray) -> Attractor:
    classes = _classes(model, slots)
    y = np.insert(np.asarray(chosen.y), len(x) * classes, np.zeros((len(slots) - len(x)) * classes))
    return dataclasses.replace(chosen, y=jnp.asarray(y))


def _check_takes_several(model: FitnessModel, x: Array) -> None:
    seed = cold_seed(model, x, cycles=False)
    try:
        for morphs in (2, 3):
            traits = as_traits(model, jnp.repeat(x[:1], morphs, axis=0))
            jax.eval_shape(lambda rows: fitness(model, rows, rows, seed), traits)
    except (TypeError, ValueError) as error:
        name = type(model).__name__
        raise ValueError(f"{name} cannot branch, as its fitness does not take a row per resident morph.") from error


def _result(model: Evolving, tree: _Tree, ts: Array, now: float, steps: int, ending: int, code: int) -> Evolution:
    shape = as_traits(model, jnp.asarray(tree.x)).shape[1:]
    final = np.full((len(tree.paths), tree.x.shape[1]), np.nan)
    final[tree.column[tree.column >= 0]] = tree.x[tree.column >= 0]
    padding = (0, np.inf, -1, np.full(tree.x.shape[1], np.nan), -1)
    log = Log(*(jnp.asarray(np.array(column)) for column in zip(*tree.events, padding, strict=True)))
    traits = np.stack(tree.paths, axis=1).reshape(len(ts), -1, *shape)
    traits, final, reached = mask(
        (jnp.asarray(traits), jnp.asarray(final.reshape(-1, *shape)), jnp.array(now)), code == OK
    )
    log = log._replace(trait=log.trait.reshape(-1, *shape))
    return Evolution(ts, traits, final, reached, jnp.int32(steps), Status(jnp.int32(code)), jnp.int32(ending), log)
