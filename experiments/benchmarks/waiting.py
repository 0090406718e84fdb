"""Whole processes, with importing and compiling."""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ._harness import Row, print_rows

_ROOT, _SCRIPTS = Path(__file__).parents[2], str(Path(__file__).with_name("_scripts.py"))
_NAMES = ("readme", "evolve", "sweep", "crypsis", "fit", "cycling")


def _process(folder: Path, *arguments: str) -> tuple[float, float, list[str]]:
    """The seconds and the peak megabytes of a new Python process, and the lines that it printed."""
    settings = {"PYTHONPATH": str(_ROOT), "JAXDYN_CACHE": str(folder / "cache"), "XDG_CACHE_HOME": str(folder)}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=os.environ | settings, stdout=subprocess.PIPE, text=True
    )
    lines = list(process.stdout or ())
    _, code, use = os.wait4(process.pid, 0)
    if code:
        raise RuntimeError(f"{arguments} failed.")
    return time.perf_counter() - started, use.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), lines


def _rows(name: str, folder: Path) -> list[Row]:
    cold, peak, _ = _process(folder, _SCRIPTS, name, "1")
    warm, warm_peak, _ = _process(folder, _SCRIPTS, name, "1.05")
    imports, computing = map(float, _process(folder, _SCRIPTS, name, "1.05", "twice")[2][-1].split())
    baseline = (
        ("SciPy", _process(folder, _SCRIPTS, "crypsis_by_scipy", "1")[0]) if name == "crypsis" else ("", math.nan)
    )
    parts = f"import {imports:.1f} s, computing {computing:.2f} s"
    return [
        Row(f"{name}, empty cache", baseline[0], cold, baseline[1], "", cold - warm, peak),
        Row(f"{name}, again with other values", baseline[0], warm, baseline[1], parts, 0.0, warm_peak),
    ]


def run(names: tuple[str, ...] = _NAMES) -> list[Row]:
    """Each script runs with an empty cache of its own, and then again."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", _ROOT / "jaxdyn"], check=True)
    with tempfile.TemporaryDirectory() as temporary:
        rows = []
        for name in names:
            print(f"  {name}", file=sys.stderr, flush=True)
            (folder := Path(temporary) / name).mkdir()
            rows += _rows(name, folder)
        seconds, peak, _ = _process(Path(temporary), "-c", "import _jaxdyn_command; _jaxdyn_command.main()", "--help")
    return [*rows, Row("jaxdyn --help", "", seconds, math.nan, "", 0.0, peak)]


if __name__ == "__main__":
    print_rows(run(tuple(sys.argv[1:]) or _NAMES))
