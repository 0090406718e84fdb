import json
import subprocess
import sys
from pathlib import Path

import pytest

import jaxdyn as jd

SOURCE = """\
import jax.numpy as jnp, jaxdyn as jd

class Game(jd.FitnessModel):
    cost: float = 2.0
    trait_bounds = (0.0, 1.0)
    def fitness(self, mutant, resident):
        return (mutant - resident) * (1 - self.cost * mutant)

class Wide(jd.EvolutionaryModel):
    trait_bounds = (0.0, 1.0)
    def growth(self, trait, env):
        return jnp.ones(3)

class Doomed(Wide):
    def growth(self, trait, env):
        return -1 - trait - env.densities.sum()

class Typo(Wide):
    def growth(self, trait, env):
        return env.density
"""


@pytest.fixture(autouse=True)
def _files(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "broken.py").write_text("x = 1\nimport no_such_module\n")


def test_version_and_models(command):
    assert command("--version")[:2] == (0, f"jaxdyn {jd.__version__}\n")
    assert "crypsis.PreyChoice" in command("models")[1]


def test_a_users_model_gives_a_table_json_and_a_figure(command):
    code, out, _ = command("analyse", "mine.py:Game", "--set", "cost=4")
    assert code == 0
    assert out.splitlines()[4].split() == ["0.25", "css", "-8", "-4", "no"]
    code, out, _ = command("analyse", "mine.py:Game", "--json")
    (point,) = json.loads(out)["singular_points"]
    assert (point["kind"], point["trait"]) == ("css", pytest.approx(0.5))
    assert sorted(path.name for path in Path().glob("*.png")) == ["Game_analysis.png", "Game_analysis_2.png"]
    command("analyse", "mine.py:Game", "--json", "found/game.json", "--out", "found/game.pdf")
    assert json.loads(Path("found/game.json").read_text())["parameters"] == {"cost": 2}
    assert Path("found/game.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["crypsis.NoChoise"], "Did you mean 'crypsis.NoChoice'"),
        (["crypsis.NoChoice", "--set", "amax=1"], "Did you mean 'a_max'"),
        (["crypsis.NoChoice", "--set", "m=-1"], "m must be above 0"),
        (["crypsis.NoChoice", "--set", "m=high"], "m must be a real number"),
        (["crypsis.NoChoice", "--set", "m"], "NAME=VALUE"),
        (["crypsis.NoChoice", "--set", "m=1", "x=2"], "its own --set"),
        (["crypsis.NoChoice", "--bounds", "0,2"], "within the trait's bounds"),
        (["crypsis.NoChoice", "--out", "figure.doc"], "--out must end in"),
        (["missing.py:Game"], "no Python file"),
        (["broken.py:Game"], "line 2: broken.py does not import: ModuleNotFoundError"),
        (["mine.py:Gmae"], "Did you mean 'Game'"),
        (["mine.py:Wide"], "growth returned shape (3,)"),
        (["mine.py:Typo"], "mine.py, line 20: AttributeError"),
        (["mine.py:Doomed"], "The resident dies out"),
    ],
)
def test_bad_input_gets_one_line(command, args, message):
    code, out, err = command("analyse", *args)
    assert (code, out, len(err.splitlines())) == (1, "", 1)
    assert message in err


def test_importing_jaxdyn_loads_no_heavy_library():
    code = (
        "import sys, jaxdyn; print([m for m in ('matplotlib', 'xarray', 'dask', 'pandas', 'zarr') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
