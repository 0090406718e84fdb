import json

import numpy as np
import pytest

RACE = "from tests.evolution.test_guilds import ArmsRace\nmodel = ArmsRace()\n"
SEEDS = "from tests.evolution.test_long_runs import Germination\nmodel = Germination()\n"


def test_a_misspelt_guild(command, tmp_path):
    (tmp_path / "race.py").write_text(RACE)
    code, _, error = command("evolve", "race.py:model", "--start", "plnt=0.5")
    assert code and "Did you mean 'plant'" in error


@pytest.mark.slow
def test_analyse_and_evolve_take_guilds(command, tmp_path):
    (tmp_path / "race.py").write_text(RACE)
    points = json.loads(command("analyse", "race.py:model", "--json")[1])["singular_points"]
    (point,) = (point for point in points if point["kind"] == "css")
    options = "--start", "grazer=0.1", "--covariance", "plant=1,grazer=0.5", "--no-branching"
    run = json.loads(command("evolve", "race.py:model", "--json", *options)[1])
    np.testing.assert_allclose([point["trait"]["plant"], run["final"]["plant"][0]], 0.76616655, atol=1e-3)
    assert "grazer" in command("simulate", "race.py:model", "--traits", "plant=0.5,grazer=0.1")[1]


@pytest.mark.slow
def test_analyse_a_random_environment(command, tmp_path):
    (tmp_path / "seeds.py").write_text(SEEDS)
    (point,) = json.loads(command("analyse", "seeds.py:model", "--json", "--seed", 3)[1])["singular_points"]
    assert abs(point["trait"] - 2.8 / 5.2) < 3 * point["stderr"]
