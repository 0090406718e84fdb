"""The search for the greatest likelihood: many starts at once, over a window that grows."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..dynamics._model import Model
from ..dynamics._simulate import _Policy
from ..numerics._progress import progress_bar
from ..numerics._quick_jit import brisk_jit
from ..numerics._status import OK, first_failure
from ..numerics._tracing import is_concrete, select, tolerance
from ._coordinates import Coordinates, Free
from ._likelihood import IMPOSSIBLE_DATA, expectations
from ._minimise import BAD_START, OUT_OF_STEPS, Local, Policy, Search, minimise
from ._noise import Misfit, Spread, linked, negative_log_likelihood
from ._observations import Observations

# While the window grows, it holds too few values to fix sigma or every unknown. So sigma is this share of each
# column's own spread, and each coordinate is tied to its start by a prior with this standard deviation.
_ROUGH_SIGMA = 0.25
_TETHER = 1.5
_GROWTH = 1.45
_FIRST = Policy(max_steps=8, adam_steps=3, enough=0.05)
_ROUGH = Policy(max_steps=5, enough=0.05)
# On the whole series, a start that is this far behind in log-likelihood after this many steps is given up.
_IN_THE_RACE = 10.0
_TRIAL_STEPS = 10


class Problem(eqx.Module):
    """A likelihood as a function of coordinates: those of the free parameters, then of the initial `entries`."""

    model: Model
    states: PyTree
    data: Observations
    spread: Spread
    policy: _Policy
    free: Free
    coordinates: Coordinates
    entries: tuple[tuple[int, int], ...] = eqx.field(static=True)  # (series, place in the flat state)

    def unlabelled(self) -> "Problem":
        """The form in which compiled functions take it."""
        return dataclasses.replace(self, data=self.data.unlabelled())

    def at(self, z: Float[Array, " n"]) -> tuple[Model, PyTree]:
        """The model and the initial states at a point."""
        x = self.coordinates.values(z)
        flat = jax.vmap(self.model._pack)(self.states)
        if self.entries:
            flat = flat.at[tuple(np.transpose(self.entries))].set(x[len(self.free.labels) :])
        return self.free.put(self.model, x), jax.vmap(self.model._unpack)(flat, self.states)


class Stage(NamedTuple):
    """One leg of the search, over the times up to number `window`. One compiled program serves them all."""

    window: Any
    rough: Any
    rtol: Any
    policy: Policy


class Evidence(NamedTuple):
    """What an evaluation found beside the objective. `code` says why it is not finite."""

    code: Int[Array, ""]
    reached: Float[Array, " series"]


class Ends(NamedTuple):
    """Where searches ended. `evidence` is that of the last point tried."""

    point: Float[Array, "*start n"]
    value: Float[Array, "*start"]
    code: Int[Array, "*start"]
    steps: Int[Array, "*start"]
    evidence: Evidence


def examine(
    problem: Problem, z: Float[Array, " n"], window: ArrayLike, spread: Spread, rtol: ArrayLike, *, forward: bool = True
) -> tuple[Local, Float[Array, "series time column"], Misfit]:
    """The negative log-likelihood, its gradient and the Fisher information; the fitted values; and their misfit."""
    data = problem.data
    ts = jnp.minimum(data.ts, jnp.asarray(data.ts)[:, window, None])
    counted = data.seen & (data.ts <= ts)[..., None]
    assert problem.policy.rtol is not None and problem.policy.atol is not None
    policy = problem.policy._replace(rtol=rtol, atol=problem.policy.atol * rtol / problem.policy.rtol)

    def predict(point: Float[Array, " n"]) -> tuple[Array, tuple[Array, Array, Array]]:
        shown, code, reached = expectations(*problem.at(point), data, ts, policy, forward=forward)
        return shown, (shown, code, reached)

    jacobian, (shown, code, reached) = jax.jacfwd(predict, has_aux=True)(z)
    objective = jax.value_and_grad(negative_log_likelihood, has_aux=True)
    (value, misfit), slope = objective(shown, data, spread, counted, rtol)
    jacobian = jnp.where(counted[..., None], jacobian, 0.0).reshape(-1, len(z))
    weighted = jacobian * jnp.sqrt(misfit.weights).reshape(-1, 1)
    code = first_failure((code != OK, code), (~jnp.isfinite(value), IMPOSSIBLE_DATA))
    value = jnp.where(code == OK, value, jnp.nan)
    return Local(value, slope.ravel() @ jacobian, weighted.T @ weighted, Evidence(code, reached)), shown, misfit


@brisk_jit
def descend(
    problem: Problem,
    points: Float[ArrayLike, "start n"],
    anchors: Float[ArrayLike, "start n"],
    movable: Bool[ArrayLike, "start n"],
    wanted: Bool[ArrayLike, " start"],
    stage: Stage,
) -> Ends:
    """Take every `wanted` start through one stage."""
    data, box = problem.data, problem.coordinates.box()
    values = linked(data.values, data)
    rough = jnp.maximum(_ROUGH_SIGMA * jnp.nanstd(values, axis=(0, 1)), 1e-4 * jnp.nanmax(abs(values), axis=(0, 1)))
    rough = Spread(jnp.where(rough > 0, rough, 1.0), jnp.zeros_like(data.poisson), jnp.array(False))
    spread, pull = select(stage.rough, (rough, _TETHER**-2), (problem.spread, 0.0))

    def one(start: Any, anchor: Any, moves: Any, begin: Any) -> Ends:
        def attempt(carry: tuple[Array, Array, Ends]) -> tuple[Array, Array, Ends]:
            window, again, _ = carry

            def evaluate(z: Array, needed: Array) -> Local:
                local = examine(problem, z, jnp.where(needed, window, 0), spread, stage.rtol)[0]
                return Local(
                    local.value + pull * jnp.sum((z - anchor) ** 2) / 2,
                    local.gradient + pull * (z - anchor),
                    local.curvature + pull * jnp.eye(len(z)),
                    local.extra,
                )

            policy = stage.policy._replace(max_steps=jnp.where(again, stage.policy.max_steps, -1))
            limits = jnp.where(moves, box[0], start), jnp.where(moves, box[1], start)
            found: Search = minimise(evaluate, start, limits, policy, blank.evidence)
            # A start that fails within the window is fitted to the part before it fails.
            shorter = jnp.minimum(window * 2 // 3, jnp.min(jnp.sum(data.ts <= found.last.reached[:, None], 1)) - 1)
            shorter = jnp.where(found.last.code == IMPOSSIBLE_DATA, window * 2 // 3, shorter)
            again = stage.rough & (found.code == BAD_START) & (shorter > 0)
            return shorter, again, Ends(found.point, found.local.value, found.code, found.steps, found.last)

        evidence = Evidence(jnp.int32(OK), jnp.asarray(data.ts)[:, 0])
        blank = Ends(start, jnp.full((), jnp.nan), jnp.array(BAD_START), jnp.array(0), evidence)
        return jax.lax.while_loop(lambda carry: carry[1], attempt, (stage.window, begin, blank))[2]

    return jax.vmap(one)(points, anchors, movable, wanted)


def whole_stage(problem: Problem, max_steps: int, *, precise: bool) -> Stage:
    """A stage over all the data. One that is not `precise` uses a looser solver, and only tells optima apart."""
    rtol = _as_arrays(problem.policy.rtol) ** (1.0 if precise else 0.75)
    policy = Policy(max_steps, 0, tolerance(1e-8 if precise else 1e-4), 0.05)
    return _as_arrays(Stage(problem.data.ts.shape[1] - 1, False, rtol, policy))


def _as_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_concrete(leaf) else leaf, tree)


class _Round(NamedTuple):
    """A stage, for the `invited` starts that are at most `behind` the best, or for the best alone."""

    stage: Stage
    invited: Any
    behind: Any = np.inf
    best_only: Any = False


def _schedule(problem: Problem, starts: int, windows: int | None, max_steps: int) -> list[_Round]:
    last, lanes = problem.data.ts.shape[1] - 1, np.arange(starts + 1)
    count = int(np.ceil(np.log(max(last, 2) / 2) / np.log(_GROWTH))) + 1 if windows is None else windows
    sizes = np.unique(np.minimum(np.round(np.geomspace(max(last, 2), 2, count)), last).astype(int))
    rtol = _as_arrays(problem.policy.rtol) ** 0.5
    # Short windows lead all starts to one place, which need not be the best, so some starts join later.
    rounds = [
        _Round(Stage(size, True, rtol, _ROUGH if turn else _FIRST), (lanes < starts) & (lanes % 4 <= turn))
        for turn, size in enumerate(sizes)
    ]
    rounds += [
        _Round(whole_stage(problem, min(max_steps, _TRIAL_STEPS), precise=False), lanes >= 0),
        _Round(whole_stage(problem, max(max_steps - _TRIAL_STEPS, 0), precise=False), lanes >= 0, _IN_THE_RACE),
        _Round(whole_stage(problem, max_steps, precise=True), lanes >= 0, best_only=True),
    ]
    return _as_arrays(rounds)


def search(
    problem: Problem, starts: Float[Array, "start n"], windows: int | None, max_steps: int, progress: bool
) -> tuple[Ends, Ends]:
    """The end of every start, and the best of them polished. The last end is that of the first start with no window."""
    traced = not is_concrete((problem, starts))
    xp: Any = jnp if traced else np
    rounds, anchors = _schedule(problem, len(starts), windows, max_steps), xp.concatenate([starts, starts[:1]])
    lanes, movable = np.arange(len(anchors)), np.ones(anchors.shape, bool)

    def advance(old: Ends, turn: _Round) -> tuple[Ends, tuple[Ends, Ends]]:
        values = xp.where(old.code == BAD_START, np.inf, old.value + 1e-3 * (old.code != OK))
        best = xp.argmin(values)
        racing = (old.code == OUT_OF_STEPS) & (values <= values[best] + turn.behind)
        wanted = xp.where(turn.best_only, lanes == best, turn.invited & (racing | xp.isinf(turn.behind)))
        new = descend(problem, old.point, anchors, movable, wanted, turn.stage)
        new = jax.tree.map(xp.asarray, new)
        new = new._replace(steps=new.steps + old.steps)
        new = jax.tree.map(lambda a, b: xp.where(wanted, a.T, b.T).T, new, old)
        return new, (old, jax.tree.map(lambda leaf: leaf[best], new))

    nothing: Any = np.zeros(len(anchors), jnp.result_type(int))
    evidence = Evidence(nothing.astype(np.int32), xp.zeros((len(anchors), len(problem.data.ts)), anchors.dtype))
    ends = Ends(anchors, xp.zeros(len(anchors), anchors.dtype), nothing + BAD_START, nothing, evidence)
    if traced:
        history = jax.lax.scan(advance, ends, jax.tree.map(lambda *leaves: jnp.stack(leaves), *rounds))[1]
        return jax.tree.map(lambda leaf: leaf[-1], history)
    with progress_bar("Compiling the model", 1, show=progress):
        ends, outcome = advance(ends, rounds[0])
    with progress_bar("Fitting", len(rounds), show=progress, done=1) as tick:
        for turn in rounds[1:]:
            ends, outcome = advance(ends, turn)
            tick(1)
    return outcome
