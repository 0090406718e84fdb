import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.lattice.examples import WrightFisher

KEY = jax.random.key(1)
START = np.full((4, 5), 100)
MODEL = WrightFisher(N=200)
GAIN = 1


class Growth(jd.lattice.Model):
    rate: float = 1.5

    def step(self, generation, state, key):
        return {"n": state["n"] * self.rate, "clock": state["clock"] + generation}

    def snapshot(self, state):
        return state["n"]


class Thinning(jd.lattice.Model):
    p: float = 0.4

    def step(self, generation, state, key):
        return jd.lattice.binomial(key, state, self.p * generation)

    def state_requirements(self, state):
        return {"someone must be left": state.sum() != 0}


@pytest.fixture(scope="module")
def whole():
    return jd.lattice.run(MODEL, START, 300, KEY, snapshot_every=140)


def test_the_loop_is_the_literal_one(whole):
    state, step = jnp.asarray(START), jax.jit(lambda *args: MODEL.step(*args))
    for generation in range(1, 301):
        state = step(generation, state, jax.random.fold_in(KEY, generation))
        assert whole.observed[generation] == np.sum(np.asarray(state))
        if generation == 280:
            np.testing.assert_array_equal(whole.snapshots[2], state)
    np.testing.assert_array_equal(whole.final, state)
    np.testing.assert_array_equal(whole.snapshot_generations, [0, 140, 280])
    assert (whole.observed[0], whole.observed.shape, whole.final.generation) == (2000, (301,), 300)
    assert "300 generations" in repr(whole)


def test_a_continued_run_equals_one_that_never_paused(whole):
    first = jd.lattice.run(MODEL, START, 130, KEY)
    second = jd.lattice.run(MODEL, pickle.loads(pickle.dumps(first.final)), 170, KEY)
    np.testing.assert_array_equal(second.observed, whole.observed[130:])
    np.testing.assert_array_equal(second.generations, np.arange(130, 301))


@pytest.mark.parametrize("wrap", [pytest.param(jax.jit, marks=pytest.mark.slow), lambda f: f])
def test_a_key_gives_the_same_run_in_a_batch(whole, wrap):
    def run(s, key):
        return jd.lattice.run(MODEL.replace(s=s), START, 300, key, snapshot_every=140)

    runs = wrap(jax.vmap(run))(jnp.array([0.1, 0.0, -3.0]), jnp.stack([jax.random.key(2), KEY, KEY]))
    for got, wanted in zip(jax.tree.leaves(runs[1]), jax.tree.leaves(whole), strict=True):
        np.testing.assert_array_equal(got, wanted)
    assert list(runs.status.name) == ["ok", "ok", "invalid_parameters"]
    assert np.isnan(runs.observed[2]).all() and np.all(runs.final.state[2] == -1) and np.all(runs.snapshots[2] == -1)
    assert len(list(runs)) == 3


def test_a_state_may_be_a_pytree_and_integers_may_start_floats():
    start = {"n": [[1, 2]], "clock": 0}
    run = jd.lattice.run(Growth(), start, 4, jax.random.PRNGKey(0), observe=lambda model, state: state)
    np.testing.assert_allclose(run.observed["n"][:, 0, 1], 2 * 1.5 ** np.arange(5))
    assert run.final.clock == run.final["clock"] == 10
    for generations in (0, 3):
        run = jax.jit(lambda g=generations: jd.lattice.run(Growth(), start, g, KEY, snapshot_every=5))()
        assert run.observed.shape == (generations + 1,) and run.snapshots.shape == (1, 1, 2)
    slope = jax.jacfwd(lambda rate: jd.lattice.run(Growth(rate), start, 4, KEY).observed[-1])(1.5)
    assert slope == pytest.approx(3 * 4 * 1.5**3)
    with pytest.raises(jd.SolverError, match="Generation 2: .*infinity"):
        jd.lattice.run(Growth(1e200), start, 4, KEY)


def test_failures_name_their_generation():
    with pytest.raises(jd.SolverError, match="Generation 3: A sampler was given a probability"):
        jd.lattice.run(Thinning(), START, 500, KEY)
    run = jd.lattice.run(Thinning(0.0), START, 500, KEY, throw=False)
    assert run.status == "invalid_state" and np.isnan(run.observed).all() and run.observed.shape == (501,)
    with pytest.raises(jd.SolverError, match="Generation 1: The state broke"):
        jd.lattice.run(Thinning(), run.final, 1, KEY)


@pytest.mark.parametrize("within", [jax.vmap, jax.jit, lambda f: lambda rows: jax.lax.map(f, rows)])
def test_a_failure_within_a_transformation_in_the_step_fails_the_run(within):
    class Nested(jd.lattice.Model):
        p: float = 0.5

        def step(self, generation, n, key):
            return jnp.maximum(within(lambda rows: jd.lattice.binomial(key, rows, self.p * generation))(n), 0)

    assert jd.lattice.run(Nested(), START, 2, KEY).status.ok
    with pytest.raises(jd.SolverError, match="Generation 3: A sampler"):
        jd.lattice.run(Nested(), START, 4, KEY)


def test_a_repeated_run_traces_the_step_once_and_sees_an_edit(monkeypatch):
    calls = []

    class Counted(jd.lattice.Model):
        def step(self, generation, n, key):
            calls.append(generation)
            return n + GAIN

    for _ in range(4):
        calls.clear()
        assert jd.lattice.run(Counted(), [[0]], 2, KEY).observed[-1] == 2
    assert len(calls) == 1
    monkeypatch.setitem(globals(), "GAIN", 0.25)
    assert jd.lattice.run(Counted(), [[0]], 2, KEY).observed[-1] == 0.5


def test_the_generation_count_cannot_wrap(whole):
    with pytest.raises(jd.SolverError, match="2\\*\\*31"):
        jd.lattice.fixation_time(MODEL, whole.final, 2**31 - 200, KEY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": WrightFisher}, "call it"),
        ({"model": jd.lattice.Model()}, "must define step"),
        ({"start": [1, 2]}, "rows and columns"),
        ({"start": [[1, 2], [3]]}, "regular array"),
        ({"start": START + 101}, "counts must be at most N"),
        ({"generations": -1}, "generations must be a whole number"),
        ({"generations": 2.5}, "generations must be a whole number"),
        ({"generations": 2**31}, "generations must be a whole number"),
        ({"key": 0}, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, "single key"),
        ({"snapshot_every": 0}, "snapshot_every"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        jd.lattice.run(**{"model": MODEL, "start": START, "generations": 5, "key": KEY} | change)


def test_a_step_that_changes_the_shape_is_refused():
    class Shrinking(jd.lattice.Model):
        def step(self, generation, state, key):
            return state[1:]

    with pytest.raises(ValueError, match=r"shape \(3, 5\) for a state of shape \(4, 5\)"):
        jd.lattice.run(Shrinking(), START, 1, KEY)


def test_it_runs_in_a_sweep():
    def total(model, key):
        return {"total": jd.lattice.run(model, START, 60, key).observed[-1]}

    found = jd.sweep(total, MODEL, {"s": [-0.5, 1.0, -2.0]}, replicates=2, key=KEY)
    np.testing.assert_array_equal(found.total, [[0, 0], [4000, 4000], [np.nan, np.nan]])
