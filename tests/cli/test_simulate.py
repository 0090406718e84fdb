from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

MODELS = """
import jax.numpy as jnp
import jaxdyn as jd

class Decay(jd.Model):
    rate: float = 1.0
    state_names = ("a", "b")
    def vector_field(self, t, y):
        return -self.rate * y

class Doubling(jd.EvolutionaryModel):
    discrete = True
    trait_bounds = (1.0, 3.0)
    def growth(self, trait, env):
        return trait

class Spread(jd.lattice.Model):
    def step(self, generation, state, key):
        return jnp.maximum(state, jd.lattice.neighbours(state).max(0))

class Noise(jd.lattice.Model):
    def step(self, generation, state, key):
        return jd.lattice.uniform(key, state.shape)

first = [2.0, 3.0]
"""


@pytest.fixture
def simulate(command):
    Path("m.py").write_text(MODELS)
    return lambda text: command("simulate", *text.split())


@pytest.mark.parametrize("start", ["2,3", "m.py:first", "start.csv"])
def test_an_ode(simulate, start):
    Path("start.csv").write_text("2,3\n")
    code, out, _ = simulate(f"m.py:Decay --set rate=0.5 --start {start} --time 4 --points 5 --csv y.csv")
    assert code == 0 and "Saved Decay_trajectory.png" in out and Path("Decay_trajectory.png").exists()
    np.testing.assert_allclose(pd.read_csv("y.csv")["b"], 3 * np.exp(-0.5 * np.arange(5)), rtol=1e-6)


def test_an_evolutionary_map(simulate):
    assert simulate("m.py:Doubling --traits 2,3 --start 1,1 --generations 4 --csv y.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("y.csv").iloc[-1], [4, 16, 81])


def test_a_lattice_with_every_output(simulate):
    outputs = "--out f/a.png --csv y.csv --snapshots s.png --animation c.gif"
    code, out, _ = simulate(f"m.py:Spread --size 7 --clump 1 --start 1 --generations 3 {outputs}")
    assert code == 0 and out.count("Saved") == 4
    assert list(pd.read_csv("y.csv")["observed"]) == [1, 9, 25, 49]
    assert Image.open("c.gif").n_frames == 4 and Path("f/a.png").exists() and Path("s.png").exists()


def test_replicates_differ_and_the_seed_fixes_them(simulate):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert simulate(f"m.py:Noise --size 2 --generations 2 --replicates 3 --seed {seed} --csv {name}.csv")[0] == 0
    a, b, c = (pd.read_csv(f"{name}.csv").query("generation == 2")["observed"] for name in "abc")
    assert a.nunique() == 3 and a.equals(b) and not a.equals(c)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("aposematism.Aposematism --set n_mig=51", "8 * n_mig must be at most N"),
        ("aposematism.Aposematism --clump 2", "--clump needs --start"),
        ("aposematism.Aposematism --time 5", "--time does not apply"),
        ("aposematism.Aposematism --animation a.avi", "must end in .gif"),
        ("aposematism.Aposematism --out a.png --snapshots a.png", "different files"),
        ("aposematism.Aposematism --start many", "--start takes numbers"),
        ("aposematism.Aposematism --start missing.csv", "missing.csv"),
        ("m.py:Decay --size 5", "--size does not apply"),
        ("m.py:Decay --start 1,2,3", "2 entries"),
        ("m.py:Decay --time -1", "positive"),
        ("m.py:Doubling --traits 5", "outside the bounds"),
    ],
)
def test_mistakes_get_one_line(simulate, words, message):
    code, _, error = simulate(words)
    assert code == 1 and message in error and error.count("\n") == 1
