"""Whole processes, with importing and compiling, beside the first release. It needs the clone's git history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from ._harness import Row, print_rows

_RELEASE = "332bb06"
_ROOT, _SCRIPTS = Path(__file__).parents[2], str(Path(__file__).with_name("_scripts.py"))
_NAMES = ("readme", "evolve", "sweep", "crypsis", "fit", "cycling")


def _process(source: Path, folder: Path, *arguments: str) -> tuple[float, float, list[str]]:
    """The seconds and the peak megabytes of a new Python process, and the lines that it printed."""
    settings = {"PYTHONPATH": str(source), "JAXDYN_CACHE": str(folder / "cache"), "XDG_CACHE_HOME": str(folder)}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=os.environ | settings, stdout=subprocess.PIPE, text=True
    )
    lines = list(process.stdout or ())
    _, code, use = os.wait4(process.pid, 0)
    if code:
        raise RuntimeError(f"{arguments} failed.")
    return time.perf_counter() - started, use.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), lines


def _compare(name: str, release: Path, folder: Path) -> list[Row]:
    before = _process(release, folder, _SCRIPTS, name, "1")[0]
    cold, peak, _ = _process(_ROOT, folder, _SCRIPTS, name, "1")
    warm, warm_peak, _ = _process(_ROOT, folder, _SCRIPTS, name, "1.05")
    imports, computing = map(float, _process(_ROOT, folder, _SCRIPTS, name, "1.05", "twice")[2][-1].split())
    baselines = {_RELEASE: before}
    if name == "crypsis":
        baselines["SciPy"] = _process(_ROOT, folder, _SCRIPTS, "crypsis_by_scipy", "1")[0]
    parts = f"import {imports:.1f} s, computing {computing:.2f} s"
    return [
        row
        for baseline, seconds in baselines.items()
        for row in (
            Row(f"{name}, empty cache", baseline, cold, seconds, "", cold - warm, peak),
            Row(f"{name}, again with other values", baseline, warm, seconds, parts, 0.0, warm_peak),
        )
    ]


def run(names: tuple[str, ...] = _NAMES) -> list[Row]:
    """Each script runs with an empty cache of its own, and then again."""
    with tempfile.TemporaryDirectory() as temporary:
        release, rows = Path(temporary) / "release", []
        archive = subprocess.run(["git", "archive", _RELEASE, "jaxdyn"], cwd=_ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", release, _ROOT / "jaxdyn"], check=True)
        for name in names:
            print(f"  {name}", file=sys.stderr, flush=True)
            (folder := Path(temporary) / name).mkdir()
            rows += _compare(name, release, folder)
        for flag in ("--help", "--version"):
            before, now = (_process(source, Path(temporary), "-m", "jaxdyn.cli", flag) for source in (release, _ROOT))
            rows.append(Row(f"jaxdyn {flag}", _RELEASE, now[0], before[0], "", 0.0, now[1]))
    return rows


if __name__ == "__main__":
    print_rows(run(tuple(sys.argv[1:]) or _NAMES))
