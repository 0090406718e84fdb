"""What the experiment scripts have in common: their options, their figures and their table of claims."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure

from jaxdyn.numerics._text import table


@dataclasses.dataclass(frozen=True)
class Claim:
    """A statement of a paper, beside what this run computed, and the rule by which it holds or fails."""

    statement: str
    paper: str
    computed: str
    rule: str
    holds: bool


def save(figure: Figure, out: Path, name: str) -> None:
    """Write `out/name.png`."""
    path = out / f"{name}.png"
    figure.savefig(path, dpi=130)
    pyplot.close(figure)
    print(f"Saved {path}", flush=True)


def run_script(name: str, description: str | None, run: Callable[[Path, bool], Sequence[Claim]]) -> None:
    """Parse `--quick` and `--out`, call `run(out, quick)` and print the claims that it returns."""
    parser = argparse.ArgumentParser(prog=f"python -m experiments.{name}", description=description)
    parser.add_argument("--quick", action="store_true", help="smaller sizes, for a first look")
    parser.add_argument("--out", type=Path, default=Path("results") / name, help="the folder for the results")
    options = parser.parse_args()
    matplotlib.use("Agg")
    options.out.mkdir(parents=True, exist_ok=True)
    if options.quick:
        print("Quick run: sizes are smaller than the paper's.")
    claims = run(options.out, options.quick)
    rows = [(claim.statement, claim.paper, claim.computed, claim.rule, claim.holds) for claim in claims]
    text = table(("claim", "paper", "computed", "rule", "holds"), rows)
    (options.out / "claims.txt").write_text(text + "\n", encoding="utf-8")
    print(text)
