import json

import pytest
from numpy.testing import assert_allclose

GAME = """
import jax.numpy as jnp
import jaxdyn as jd

class Game(jd.FitnessModel):
    optimum: float = 0.25
    trait_bounds = ((0.0, 0.0), (1.0, 1.0))

    def fitness(self, mutant, resident):
        return jnp.sum((resident - self.optimum) ** 2 - (mutant - self.optimum) ** 2)
"""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--start", "1.5"), "outside the bounds"),
        (("--start", "far"), "must be a real number"),
        (("--time", "-1"), "--time must be above 0"),
        (("--set", "p=0.2", "s=0.5"), "its own --set"),
    ],
)
def test_bad_input_is_one_line(command, arguments, message):
    code, _, error = command("evolve", "dispersal.Dispersal", *arguments)
    assert code == 1 and message in error and error.count("\n") == 1


@pytest.mark.slow
def test_evolve_until_rest(command, tmp_path):
    code, text, _ = command("evolve", "dispersal.Dispersal", "--max-morphs", 2, "--json", "run.json")
    document = json.loads((tmp_path / "run.json").read_text())
    assert code == 0 and "branching" in text and (tmp_path / document["figure"]).exists()
    assert_allclose(document["final"], [0, 0.6875], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [(), ("--guess", "0.9,0.1")])
def test_analyse_a_vector_trait(command, tmp_path, guess):
    (tmp_path / "game.py").write_text(GAME)
    code, text, _ = command("analyse", "game.py", "--json", *guess)
    (point,) = json.loads(text)["singular_points"]
    assert code == 0 and point["kind"] == "css" and (tmp_path / "Game_analysis.png").exists()
    assert_allclose([point["trait"], point["slope"][0]], [[0.25, 0.25], [-2, 0]], atol=1e-10)


def test_options_of_individuals_are_checked(command, tmp_path):
    (tmp_path / "game.py").write_text(GAME)
    assert "FitnessModel" in command("evolve", "game.py:Game", "--individuals", 100)[2]
    assert "go with --individuals" in command("evolve", "game.py:Game", "--mutation-rate", 0.1)[2]


@pytest.mark.slow
def test_individuals_under_the_tree(command):
    options = "--individuals", 5000, "--individual-time", 600, "--time", 100, "--no-branching", "--json"
    code, printed, _ = command("evolve", "dispersal.Dispersal", "--set", "p=0.5", "--start", 0.5, *options)
    found = json.loads(printed)["individuals"]
    assert code == 0 and found["size"] * found["total"][0] == pytest.approx(5000)
    assert found["mean"][-1] == pytest.approx(0.652174, abs=0.06)
