"""The report's page and its resuming. The experiments are stood in for, as they take minutes."""

import base64
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from experiments import __main__ as reproduce
from experiments._script import Claim, Findings

CLAIMS = [Claim("x < 1 | <b>", "4", "4.1", "within 5%", np.True_), Claim("It cycles", "yes", "never", "once", False)]


@pytest.fixture
def ran(monkeypatch):
    """The experiments that were started. `dispersal` crashes the first time."""
    names = []

    def run(command, **_):
        name, folder = command[2].split(".")[1], Path(command[4])
        names.append(name)
        if name != "dispersal" or names.count(name) > 1:
            folder.mkdir(parents=True, exist_ok=True)
            pyplot.imsave(folder / "fig.png", np.eye(2))
            Findings(CLAIMS, {"fig.png": 'The "first" figure'}).write(folder)

    monkeypatch.setattr(subprocess, "run", run)
    return names


def test_the_page_is_whole_and_shows_what_fails(ran, tmp_path):
    assert reproduce.main(["crypsis", "--out", str(tmp_path)]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "report.md"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "x &lt; 1 | &lt;b&gt;" in page and "Quick run" in page
    assert re.findall(r'<tr class="fails"><td>(.*?)</td>', page) == ["It cycles"]
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert base64.b64decode(re.search(r'base64,([^"]*)" alt="The &quot;first', page)[1]).startswith(b"\x89PNG")
    table = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert r"| x &lt; 1 \| &lt;b&gt; | 4 | 4.1 | within 5% | yes |" in table and "| once | **no** |" in table
    reproduce.main(["crypsis", "--out", str(tmp_path)])
    assert ran == ["crypsis", "crypsis"]


def test_a_full_run_resumes_unless_the_code_has_changed(ran, tmp_path, monkeypatch):
    arguments = ["crypsis", "dispersal", "--full", "--out", str(tmp_path)]
    assert reproduce.main(arguments) == 1
    assert "did not finish" in (tmp_path / "report-full.html").read_text(encoding="utf-8")
    assert reproduce.main(arguments) == 0
    assert "did not finish" not in (tmp_path / "report-full.html").read_text(encoding="utf-8")
    assert ran == ["crypsis", "dispersal", "dispersal"]
    monkeypatch.setattr(reproduce, "_digest", lambda: "other")
    reproduce.main(arguments)
    assert ran[3:] == ["crypsis", "dispersal"]


def test_an_unknown_experiment_is_named(ran, capsys):
    with pytest.raises(SystemExit):
        reproduce.main(["cripsis"])
    assert "no experiment 'cripsis'" in capsys.readouterr().err and not ran


def test_every_experiment_is_in_the_report():
    scripts = {file.stem for file in Path(reproduce.__file__).parent.glob("[a-z]*.py")}
    assert scripts == set(reproduce.EXPERIMENTS)
