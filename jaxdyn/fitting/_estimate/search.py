"""The search for the greatest likelihood: many starts at once, over a window that grows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import BAD_START, IMPOSSIBLE_DATA, OK, SEARCH_NOT_CONVERGED
from ..._core.progress import progress_bar
from ..._jax.compiling import bind
from ..._jax.kernels import per_cell
from ..._jax.tracing import is_concrete, tolerance
from .._optimise.minimise import Local, Policy, by_start, minimise, namespace, repeat_while
from .problem import Evidence, Problem, examine

# While the window grows, it holds too few values to fix every unknown. So each coordinate is tied to its start by a
# prior with this standard deviation.
_TETHER = 1.5
_GROWTH = 1.45
_FIRST = Policy(max_steps=8, adam_steps=3, enough=0.05)
_ROUGH = Policy(max_steps=5, enough=0.05)
# On the whole series, a start that is this far behind in log-likelihood after this many steps is given up.
_IN_THE_RACE = 10.0
_TRIAL_STEPS = 10
SAME_OPTIMUM = 0.01  # log-likelihoods this close count as one optimum
_SHIFTS = np.log(10) * np.append(np.arange(-15, 0), np.arange(1, 16))  # of a parameter that is on a plateau
_MOST_WIDENINGS = 3
_LONG_SERIES = 1000  # times


class Stage(NamedTuple):
    """One leg of the search, over the times up to number `window`. One compiled program serves them all."""

    window: Any
    rough: Any
    rtol: Any
    policy: Policy


class Ends(NamedTuple):
    """Where searches ended. `evidence` is that of the last point tried."""

    point: Float[Array, "*start n"]
    value: Float[Array, "*start"]
    code: Int[Array, "*start"]
    steps: Int[Array, "*start"]
    evidence: Evidence


def _examine_all(problem: Problem, points: Any, windows: Any, rough: Any, rtol: Any) -> Local:
    return jax.vmap(per_cell(lambda z, window: examine(problem, z, window, rough, rtol)[0]))(points, windows)


class Objective:
    """`examine` for a batch of points. The model is recognised, and traced if need be, once and not at each call."""

    def __init__(self, problem: Problem, count: int) -> None:
        self.problem, size = problem, len(problem.coordinates.origin)
        like = np.zeros((count, size)), np.zeros(count, int), np.asarray(False), np.zeros(())
        tier = "outputs" if problem.data.ts.shape[1] >= _LONG_SERIES else "scalars"
        self._call = bind(_examine_all, (problem, *like), tier)
        self._arrays = [jax.device_put(x) for x in self._call.xs[: -len(like)]]  # together, `vmap` may refuse them
        _ = self._call.program.signature  # traced now, so that another thread can use the result

    def __call__(self, points: Float[Any, "start n"], windows: Int[Any, " start"], stage: Stage) -> Local:
        found = self._call._replace(xs=[*self._arrays, points, windows, stage.rough, stage.rtol])()
        return jax.tree.map(namespace(points).asarray, found)


def unstarted(problem: Problem, points: Float[Any, "start n"]) -> Ends:
    """The ends of searches that have not begun."""
    xp = namespace(points)
    count, zero = xp.zeros(len(points), int), xp.zeros(len(points), points.dtype)
    evidence = Evidence(count.astype(np.int32), zero[:, None] + xp.zeros(len(problem.data.ts), points.dtype))
    return Ends(points, zero + np.nan, count + BAD_START, count, evidence)


def descend(
    objective: Objective,
    points: Float[Any, "start n"],
    anchors: Float[Any, "start n"],
    movable: Bool[Any, "start n"],
    wanted: Bool[Any, " start"],
    stage: Stage,
) -> Ends:
    """Take every `wanted` start through one stage. Only the likelihood is compiled, unless the `points` are JAX's."""
    xp, problem, blank = namespace(points), objective.problem, unstarted(objective.problem, points)
    least, most = (xp.where(movable, xp.asarray(end), points) for end in problem.coordinates.box)
    pull = xp.where(stage.rough, _TETHER**-2, 0.0)

    def attempt(carry: tuple[Any, Any, Ends]) -> tuple[Any, Any, Ends]:
        window, again, _ = carry

        def evaluate(z: Any, needed: Any) -> Local:
            local = objective(z, xp.where(needed, window, 0), stage)
            return Local(
                local.value + pull * ((z - anchors) ** 2).sum(1) / 2,
                local.gradient + pull * (z - anchors),
                local.curvature + pull * xp.eye(z.shape[1]),
                local.extra,
            )

        policy = stage.policy._replace(max_steps=xp.where(again, stage.policy.max_steps, -1))
        found = minimise(evaluate, points, (least, most), policy, blank.evidence)
        # A start that fails within the window is fitted to the part before it fails.
        solved = (xp.asarray(problem.data.ts) <= found.last.reached[..., None]).sum(2).min(1) - 1
        shorter = xp.minimum(window * 2 // 3, xp.where(found.last.code == IMPOSSIBLE_DATA, window, solved))
        again = stage.rough & (found.code == BAD_START) & (shorter > 0)
        return shorter, again, Ends(found.point, found.local.value, found.code, found.steps, found.last)

    return repeat_while(lambda carry: carry[1], attempt, (blank.steps + stage.window, wanted, blank))[2]


def whole_stage(problem: Problem, max_steps: int, *, precise: bool) -> Stage:
    """A stage over all the data. One that is not `precise` uses a looser solver, and only tells optima apart."""
    rtol = _as_arrays(problem.policy.rtol) ** (1.0 if precise else 0.75)
    policy = Policy(max_steps, tolerance(1e-8 if precise else 1e-4), 0.05)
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
    if windows is None and problem.process is not None:  # a filter never loses the phase
        windows = 0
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
    objective: Objective, starts: Float[Any, "start n"], windows: int | None, max_steps: int, progress: bool
) -> tuple[Ends, Ends]:
    """The end of every start, and the best of them polished. The last end is that of the first start with no window."""
    rounds = _schedule(objective.problem, len(starts), windows, max_steps)
    if not is_concrete((objective.problem, starts)):
        return _race(objective, jnp.asarray(starts), rounds, progress)
    ends, best = _race(objective, np.asarray(starts), rounds, progress)
    for _ in range(_MOST_WIDENINGS):
        if (further := _off_plateau(objective, best, len(starts), rounds[-1].stage)) is None:
            break
        others, rival = _race(objective, further, rounds, progress)
        if not _value(rival) < _value(best) - SAME_OPTIMUM:
            break
        ends, best = by_start(np.arange(len(starts) + 1) < len(starts), others, ends), rival
    return ends, best


def _value(end: Ends) -> float:
    return np.inf if end.code == BAD_START else float(end.value)


def _race(objective: Objective, starts: Any, rounds: list[_Round], progress: bool) -> tuple[Ends, Ends]:
    xp = namespace(starts)
    anchors = xp.concatenate([starts, starts[:1]])
    lanes, movable, ends = np.arange(len(anchors)), np.ones(anchors.shape, bool), unstarted(objective.problem, anchors)

    def advance(old: Ends, turn: _Round) -> tuple[Ends, tuple[Ends, Ends]]:
        values = xp.where(old.code == BAD_START, np.inf, old.value + 1e-3 * (old.code != OK))
        best = xp.argmin(values)
        racing = (old.code == SEARCH_NOT_CONVERGED) & (values <= values[best] + turn.behind)
        wanted = xp.where(turn.best_only, lanes == best, turn.invited & (racing | xp.isinf(turn.behind)))
        new = descend(objective, old.point, anchors, movable, wanted, turn.stage)
        new = by_start(wanted, new._replace(steps=new.steps + old.steps), old)
        return new, (old, jax.tree.map(lambda leaf: leaf[best, ...], new))

    if xp is jnp:
        history = jax.lax.scan(advance, ends, jax.tree.map(lambda *leaves: jnp.stack(leaves), *rounds))[1]
        return jax.tree.map(lambda leaf: leaf[-1], history)
    ends = advance(ends, rounds[0])[0]  # this compiles, so its time says nothing of the rest
    with progress_bar("Fitting", len(rounds), show=progress, done=1) as tick:
        for turn in rounds[1:-1]:
            ends = advance(ends, turn)[0]
            tick(1)
        return advance(ends, rounds[-1])[1]


def _off_plateau(objective: Objective, best: Ends, count: int, stage: Stage) -> Float[np.ndarray, "start n"] | None:
    """New starts, if some parameters hardly matter at the best point but do so at another order of magnitude.

    Each is tried alone, and all together, since a wrong unit of time puts every rate out by the same factor. If no
    start could be used, all of them are suspected.
    """

    def evaluated(points: np.ndarray) -> Local:
        lanes = np.resize(points, (count + 1, points.shape[1]))
        return objective(lanes, np.where(np.arange(count + 1) < len(points), stage.window, 0), stage)

    problem, point = objective.problem, np.asarray(best.point)
    information = evaluated(point[None]).curvature[0].diagonal()
    weak = (information < 1) | (best.code == BAD_START)
    weak[problem.unknowns.parameters :] = False
    if not weak.any():
        return None
    moved = np.unique(np.vstack([weak, np.eye(len(point), dtype=bool)[weak][:8]]), axis=0)
    origin, (least, most) = jax.device_get((problem.coordinates.origin, problem.coordinates.box))
    points = np.where(moved[:, None], np.clip(origin + _SHIFTS[:, None], least, most), point).reshape(-1, len(point))
    batches = np.split(points, range(count + 1, len(points), count + 1))
    values = np.concatenate([evaluated(batch).value[: len(batch)] for batch in batches])
    order = [i for i in np.argsort(values) if np.isfinite(values[i]) and abs(values[i] - _value(best)) > SAME_OPTIMUM]
    return np.resize(points[order], (count, len(point))) if order else None
