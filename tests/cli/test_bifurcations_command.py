import json

import pytest

import jaxdyn as jd
from tests.dynamics import examples

RICKER = f"{examples.__file__}:Ricker"


def test_bad_options(command):
    assert "NAME=LOW:HIGH" in command("bifurcations", RICKER, "--vary", "r=1")[2]
    assert "Did you mean 'r'" in command("bifurcations", RICKER, "--vary", "rr=1:3")[2]


@pytest.mark.slow
def test_the_whole_diagram_of_a_map(command, tmp_path):
    code, out, _ = command("bifurcations", RICKER, "--vary", "r=0.5:2.67", "--json")
    found = json.loads(out)
    assert code == 0 and (tmp_path / found["figure"]).exists() and found["status"] == "ok"
    assert [point["parameter"] for point in found["bifurcations"]] == pytest.approx([2, 2.52646773, 2.65635327])
    assert len(found["equilibria"]) == 2 and [cycles["period"][0] for cycles in found["cycles"]] == [2, 4, 8]


@pytest.mark.slow
def test_the_orbit_diagram_of_a_map():
    r, n = jd.plot.orbit_diagram(examples.Ricker(), "r", [1.5, 2.2], 0.7).lines[0].get_data()
    assert set(zip(r, n.round(6), strict=True)) == {(1.5, 1), (2.2, 0.497059), (2.2, 1.502941)}
