from pathlib import Path
from shlex import split

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxdyn.cli._commands.sweep_output import draw
from jaxdyn.sweeps._runner import Runner

FISHERY = """
import jax, jax.numpy as jnp, jaxdyn as jd

class Fishery(jd.Model):
    K: float = jd.parameter(8.0, above=0)
    h: float = 0.5
    state_names = ("stock",)

    def vector_field(self, t, y):
        return y * (1 - y / self.K) - self.h

def noisy(model, key):
    return {"catch": model.h + jax.random.uniform(key, (2,)), "boats": 3}
"""
OWN_OUTCOME = """
OUTCOMES = ("=safe", "collapse")
def outcome(model):
    return (model.h > model.K / 4).astype(int)
"""
COMPETITION = """
import jax.numpy as jnp, jaxdyn as jd

class Competition(jd.FitnessModel):
    sigma: float = 0.5
    best: float = 0.0
    trait_bounds = (-1.0, 1.0)

    def fitness(self, mutant, resident):
        capacity = lambda x: jnp.exp(-((x - self.best) ** 2) / 2)
        return 1 - jnp.exp(-((mutant - resident) ** 2) / (2 * self.sigma**2)) * capacity(resident) / capacity(mutant)
"""


def test_a_models_own_outcome_is_mapped_stored_exported_and_resumed(command, monkeypatch):
    Path("fish.py").write_text(FISHERY + OWN_OUTCOME)
    words = split("sweep fish.py --vary h=0.1:10:3:log --vary K=-2:14:3 --store out.zarr --csv out.csv --out map.png")
    code, out, err = command(*words)
    assert code == 0 and "3 of 9 cells failed" in err and Path("map.png").stat().st_size > 5000
    assert [line.split() for line in out.splitlines()[3:5]] == [["=safe", "4"], ["collapse", "2"]]
    stored = xr.open_zarr("out.zarr")
    np.testing.assert_allclose(stored.h, [0.1, 1, 10])
    assert stored.outcome.sel(K=6).values.tolist() == ["=safe", "=safe", "collapse"]
    lines = Path("out.csv").read_text().splitlines()
    assert lines[:3] == ["h,K,outcome,status,status_name", "0.1,-2.0,,1,invalid_parameters", "0.1,6.0,'=safe,0,ok"]
    monkeypatch.delattr(Runner, "__call__")
    assert command(*words)[:2] == (0, out)
    code, _, err = command(*words, "--vary", "h=1")
    assert code == 1 and "varied twice" in err


def test_an_equilibrium_over_a_table(command):
    Path("fish.py").write_text(FISHERY)
    Path("sets.csv").write_text("K, h\n8, 0.5\n8, 3\n")
    assert command(*split("sweep fish.py --table sets.csv --start 8 --csv out.csv"))[0] == 0
    rows = pd.read_csv("out.csv")
    assert rows.stock[0] == pytest.approx(4 + np.sqrt(12)) and rows.stability[0] == "stable" and rows.h[1] == 3
    assert rows.status_name[1] == "not_converged" and Path("Fishery_sweep.png").exists()


def test_a_function_with_replicates(command):
    Path("fish.py").write_text(FISHERY)
    assert (
        command(*split("sweep fish.py --function noisy --vary h=1,5 --vary K=-1,2 --replicates 3 --csv a.csv"))[0] == 0
    )
    rows = pd.read_csv("a.csv")
    assert list(rows)[:6] == ["h", "K", "replicate", "catch_0", "catch_1", "boats"]
    good = rows[rows.K > 0]
    assert (np.floor(good.catch_1) == good.h).all() and good.catch_0.nunique() == 6
    assert rows.boats[rows.K < 0].isna().all()


def test_singular_points_by_kind(command):
    Path("model.py").write_text(COMPETITION)
    assert command(*split("sweep model.py --vary sigma=0.5,2 --vary best=0.3,1.5 --store a.zarr"))[0] == 0
    found = xr.open_zarr("a.zarr").load()
    assert found.outcome.values.tolist() == [["branching", "boundary"], ["css", "boundary"]]
    np.testing.assert_allclose(found.trait.isel(point=0), [[0.3, 1], [0.3, 1]], atol=1e-8)
    assert (found.points == 1).all() and (found.kind.isel(point=1) == "").all()

    found["trait"][0, 0, 1] = 0.9  # a second point, in the first cell
    drawn = draw(found).axes[-2].collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn.T, [[np.nan, 1], [0.3, 1]], atol=1e-8)


def test_one_singular_point_or_all_along_one_axis(command):
    Path("model.py").write_text(COMPETITION)
    for more in ("--start 0 --out one.png", "--out all.png"):
        assert command(*split(f"sweep model.py --vary sigma=0.5:2:4:log --set best=0.3 --csv a.csv {more}"))[0] == 0
        rows = pd.read_csv("a.csv").rename(columns={"trait_0": "trait", "kind_0": "kind"})
        assert rows.kind.tolist() == ["branching", "branching", "css", "css"]
        np.testing.assert_allclose(rows.trait, 0.3, atol=1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Say what to vary"),
        ("--vary h=1:2", "--vary takes NAME=FROM:TO:COUNT"),
        ("--vary h", "--vary takes"),
        ("--vary h=1:2:3:cubic", "--vary takes"),
        ("--vary h=1:2:0", "must be from 1"),
        ("--vary h=0:2:3:log", "must be positive"),
        ("--vary h=1,2", "give --start with a guess at the equilibrium, or --function"),
        ("--vary H=1,2 --start 1", "Did you mean 'h'"),
        ("--vary h=1,2 --set h=3", "both set and varied"),
        ("--vary h=1,2 --replicates 2", "need --function"),
        ("--vary h=1,2 --function nosy", "Did you mean 'noisy'"),
        ("--vary h=1,2 --start 1 --store .", "not a store"),
        ("--vary K=-1,-2 --function noisy --seed 1", "Every cell failed"),
        ("--table none.csv", "No such file"),
    ],
)
def test_mistakes_get_one_line(command, words, message):
    Path("fish.py").write_text(FISHERY)
    code, _, err = command("sweep", "fish.py", *split(words))
    assert code == 1 and message in err.splitlines()[-1] and "Traceback" not in err


def test_an_interrupted_csv_leaves_the_earlier_file(command, monkeypatch):
    def interrupted(self, file, **options):
        file.write("half a row")
        raise KeyboardInterrupt

    Path("fish.py").write_text(FISHERY)
    Path("a.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    assert command(*split("sweep fish.py --vary h=1,2 --function noisy --seed 1 --csv a.csv"))[0] != 0
    assert Path("a.csv").read_text() == "earlier" and not list(Path().glob(".*"))


def test_other_equations_are_refused_with_the_flag_that_overrides(command):
    words = split("sweep fish.py --vary h=1,2 --function noisy --seed 1 --store a.zarr --out a.png")
    Path("fish.py").write_text(FISHERY)
    assert command(*words)[0] == 0
    Path("fish.py").write_text(FISHERY.replace("model.h +", "2 * model.h +"))
    assert "pass --no-check-code" in command(*words)[2]
    assert command(*words, "--no-check-code")[0] == 0


def test_a_table_is_read_with_care(command):
    words = split("sweep fish.py --table sets.csv --function noisy --seed 1 --csv out.csv")
    Path("fish.py").write_text(FISHERY)
    Path("sets.csv").write_text("h\n0,5\n1,5\n")
    assert "line 2 has 2 cells" in command(*words)[2]
    Path("sets.csv").write_text("h;K\n0,5;8\n1,5;9\n")
    assert command(*words)[0] == 0 and pd.read_csv("out.csv").h.tolist() == [0.5, 1.5]


PREDATION = """
import jax.numpy as jnp, jaxdyn as jd

class Predation(jd.Model):
    K: float = 300.0
    h: float = 0.1
    state_names = ("prey", "predator")
    def vector_field(self, t, y):
        eaten = 0.05 * y[0] * y[1] / (1 + 0.05 * self.h * y[0])
        return jnp.array([2 * y[0] * (1 - y[0] / self.K) - eaten, 0.5 * eaten - y[1]])
"""


def test_a_poor_guess_does_not_fall_to_the_empty_state(command):
    Path("m.py").write_text(PREDATION)
    assert command(*split("sweep m.py --vary K=200,420,470,900 --vary h=0.42,0.435 --start 40,50 --csv a.csv"))[0] == 0
    rows = pd.read_csv("a.csv")
    np.testing.assert_allclose(rows.prey, np.minimum(20 / (0.5 - rows.h), rows.K))  # else the predator starves
    hopf = 20 * (0.5 + rows.h) / (rows.h * (0.5 - rows.h))
    assert (rows.stability == "stable").tolist() == (hopf > rows.K).tolist()
