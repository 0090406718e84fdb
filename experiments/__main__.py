"""Run every experiment, and write one self-contained HTML report of their figures and claims."""

import argparse
import datetime
import hashlib
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import jax

import jaxdyn

from ._report import Section, markdown, page
from ._script import Findings

EXPERIMENTS = {
    "crypsis": ("Polymorphic crypsis", "Holmér"),
    "crypsis_cycles": ("Crypsis on cycles", "Beyond Holmér's ranges"),
    "dispersal": ("Dispersal polymorphism", "Kisdi (2016)"),
    "search_image": ("Search images", "van Leeuwen and Jansen"),
    "two_habitat": ("Two habitats", "Holt, Barfield, Filin and Forde (2011)"),
    "species_range": ("Species ranges", "Holt, Barfield, Filin and Forde (2011)"),
    "aposematism": ("Aposematism on a lattice", "Lee and Speed (2010)"),
    "chance": ("Chance", "Three of the models, in finite populations"),
    "fitting": ("Fitting", "Simulated data, whose true values stand in for a paper's"),
}
_HERE = Path(__file__).parent


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit code is 1 if an experiment did not finish. A claim that fails is a result, and no error."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"only these, of: {', '.join(EXPERIMENTS)}")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="smaller sizes, computed afresh (the default)")
    size.add_argument("--full", action="store_true", help="the papers' sizes; the same command resumes if stopped")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the report")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    names = [name for name in EXPERIMENTS if name in (options.names or EXPERIMENTS)]
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use {options.out} as a folder: {error.strerror}")

    started, report = time.monotonic(), options.out / ("report-full.html" if options.full else "report.html")
    with tempfile.TemporaryDirectory(dir=options.out) as scratch:
        work = options.out / f"full-{_digest()}" if options.full else Path(scratch)
        sections = []
        for count, name in enumerate(names, 1):
            print(f"\n[{count}/{len(names)}] {name}, after {(time.monotonic() - started) / 60:.1f} min", flush=True)
            sections.append(Section(name, *EXPERIMENTS[name], work / name, _findings(name, work / name, options.full)))
        report.write_text(page(sections, full=options.full, setting=_setting()), encoding="utf-8")
    report.with_suffix(".md").write_text(markdown(sections), encoding="utf-8")

    verdicts = [claim.holds for section in sections if section.findings for claim in section.findings.claims]
    minutes = (time.monotonic() - started) / 60
    print(f"\n{sum(verdicts)} of {len(verdicts)} claims hold. Wrote {report} after {minutes:.1f} min.")
    if unfinished := [section.name for section in sections if section.findings is None]:
        print(f"Did not finish: {', '.join(unfinished)}. The errors are above.", file=sys.stderr)
    return int(bool(unfinished))


def _findings(name: str, folder: Path, full: bool) -> Findings | None:
    """Run an experiment unless it has finished. In a process of its own, its memory and its errors stay its own."""
    if (found := Findings.read(folder)) is not None:
        print("Finished earlier.")
        return found
    command = [sys.executable, "-m", f"experiments.{name}", "--out", str(folder.resolve())]
    subprocess.run(command if full else [*command, "--quick"], cwd=_HERE.parent, check=False)
    return Findings.read(folder)


def _digest() -> str:
    """Names the folder of a full run, so that it never resumes from what other code computed."""
    digest = hashlib.sha256(jax.__version__.encode())
    for file in sorted([*Path(jaxdyn.__file__).parent.rglob("*.py"), *_HERE.glob("*.py")]):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:8]


def _setting() -> str:
    return (
        f"Written on {datetime.date.today()} by jaxdyn {jaxdyn.__version__}, with JAX {jax.__version__} and Python "
        f"{platform.python_version()}. Device: {jax.devices()[0].device_kind}; {os.cpu_count()} cores."
    )


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("\nStopped. A run with --full goes on from here when it is started again.", file=sys.stderr)
        sys.exit(130)
