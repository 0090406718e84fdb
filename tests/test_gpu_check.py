import numpy as np
import pytest

from tests.sweeps.cases import run_python


@pytest.fixture
def report(monkeypatch):
    monkeypatch.setenv("JAXDYN_CACHE", "off")  # as importing the benchmarks does, but undone afterwards
    from experiments.gpu_check import report

    return report


@pytest.mark.parametrize(
    ("ours", "on_cpu", "random", "agree"),
    [
        ([np.array([1 + 1e-9, np.nan]), 3], [np.array([1, np.nan]), 3], False, True),
        (np.array([1.0, 1.001]), np.ones(2), False, False),
        (np.array([1.0, np.nan]), np.ones(2), False, False),
        (np.nan, np.nan, False, False),
        (np.array(["css"]), np.array(["repeller"]), False, False),
        ((10.0, 1.0), (12.0, 1.0), True, True),
        ((10.0, 0.1), (12.0, 0.1), True, False),
        ((np.nan, np.nan), (12.0, 0.1), True, False),
    ],
)
def test_the_verdict(report, ours, on_cpu, random, agree):
    assert report.compare(ours, on_cpu, random)[0] == agree


@pytest.mark.slow
def test_the_table(tmp_path):
    arguments = ["--paths", "pip", "--benchmarks", "none", "--out", str(tmp_path / "table.txt")]
    run_python(f"from experiments.gpu_check.report import main; sys.exit(main({arguments}))")
    text = (tmp_path / "table.txt").read_text()
    assert "1 of 1 were run, and 0 failed" in text and "ok: differs by" in text
