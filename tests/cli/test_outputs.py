"""No command overwrites what it should not, and text in a CSV file stays text."""

import csv
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

from jaxdyn.cli._output import FigureFile, write_csv

MODEL = """
import numpy as np, jaxdyn as jd

class Decay(jd.Model):
    rate: float = float(np.loadtxt("rate.csv"))
    state_names = ("=1+1", "time")
    def vector_field(self, t, y):
        return -self.rate * y

class Game(jd.FitnessModel):
    trait_bounds = (0.0, 1.0)
    def fitness(self, mutant, resident):
        return (mutant - resident) * (1 - 2 * mutant)

def reads_late(model):
    return {"x": model.rate * float(np.loadtxt("late.csv"))}
"""


@pytest.fixture(autouse=True)
def _files(command):
    files = {"a.py": MODEL, "b.py": MODEL, "rate.csv": "0.5", "late.csv": "2", "start.csv": "1,2", "notes.txt": "mine"}
    for name, text in (files | {"sets.csv": "rate\n1\n2\n"}).items():
        Path(name).write_text(text)
    Path("link.csv").symlink_to("start.csv")
    os.link("sets.csv", "hard.csv")


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("analyse a.py:Game b.py --json", "Unexpected argument 'b.py'"),
        ("analyse --json a.py:Game notes.txt", "Unexpected argument 'notes.txt'"),
        ("evolve a.py:Game --start 0.2 0.4 --json", "Unexpected argument '0.4'"),
        ("bifurcations a.py:Decay notes.txt --vary rate=1:2 --json", "Unexpected argument 'notes.txt'"),
        ("analyse a.py:Game --json b.py", "Python file"),
        ("analyse a.py:Game --json rate.csv", "which this command reads"),
        ("analyse a.py:Game --json x.png --out x.png", "different files"),
        ("simulate a.py:Decay --csv a.py", "Python file"),
        ("simulate a.py:Decay --csv rate.csv", "which this command reads"),
        ("simulate a.py:Decay --start start.csv --csv link.csv", "which this command reads"),
        ("sweep a.py:Decay --start 0,0 --table sets.csv --csv hard.csv", "which this command reads"),
        ("sweep a.py:Decay --function reads_late --vary rate=1,2 --csv late.csv", "which this command reads"),
        ("sweep a.py:Decay --start 0,0 --vary rate=1,2 --csv x.png --out ./X.png", "different files"),
        ("sweep a.py:Decay --start 0,0 --vary rate=1,2 --store s --csv s/zarr.json", "part of the store"),
        ("sweep a.py:Decay --start 0,0 --vary rate=1,2 --store s.png --out s.png", "part of the store"),
        ("fit a.py:Decay start.csv --out x.png --residuals x.png", "different files"),
    ],
)
def test_a_file_that_must_not_be_written_is_refused(command, words, message):
    before = contents()
    code, _, error = command(*words.split())
    assert code == 1 and message in error
    assert contents() == before


def test_an_earlier_output_is_replaced_and_names_stay_text(command):
    Path("y.csv").write_text("earlier")
    assert command(*["simulate", "a.py:Decay", "--start", "1,2", "--points", "2", "--csv", "y.csv"])[0] == 0
    assert Path("y.csv").read_text().splitlines()[:2] == ["time,'=1+1,time", "0.0,1.0,2.0"]


def test_a_default_name_is_not_that_of_another_output(command):
    assert command(*["analyse", "a.py:Game", "--json", "Game_analysis.png"])[0] == 0
    assert Path("Game_analysis_2.png").read_bytes().startswith(b"\x89PNG")


def test_parallel_runs_get_their_own_default_names():
    first, second = FigureFile(None, 1.0, "map"), FigureFile(None, 1.0, "map")
    Path("float_map.png").write_text("a third run's")
    assert [file.save(pyplot.figure()).name for file in (second, first)] == ["float_map_2.png", "float_map_3.png"]
    assert Path("float_map.png").read_text() == "a third run's"


def test_a_figure_that_fails_leaves_no_file():
    before = contents()
    with pytest.raises(AttributeError):
        FigureFile(None, 1.0, "map").save(None)
    assert contents() == before


@given(st.lists(st.text("=+-@\t\r\n\",'a1é ", min_size=1), min_size=1, max_size=4))
def test_no_cell_of_text_is_a_formula(texts):
    write_csv(Path("t.csv"), [pd.DataFrame([[*texts, -1.5]], columns=[*texts, "n"]) for _ in range(2)])
    with open("t.csv", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert rows == [[*header[:-1], "-1.5"]] * 2
    assert header[:-1] == ["'" * (text[0] in "=+-@\t\r") + text for text in texts]
