"""What the experiment scripts have in common: their options, their figures and their table of claims."""

import argparse
import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLUMNS = ("claim", "paper", "computed", "rule", "holds")

_captions: dict[str, str] = {}


@dataclasses.dataclass(frozen=True)
class Claim:
    """A statement of a paper, beside what this run computed, and the rule by which it holds or fails."""

    statement: str
    paper: str
    computed: str
    rule: str
    holds: bool


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a finished experiment leaves in its folder. `figures` has each file's name and caption."""

    claims: list[Claim]
    figures: dict[str, str]

    def write(self, folder: Path) -> None:
        """Write the file whole or not at all, as it marks the experiment finished."""
        draft = folder / "findings.draft"
        draft.write_text(json.dumps(dataclasses.asdict(self), indent=1, default=bool), encoding="utf-8")
        draft.replace(folder / "findings.json")

    @staticmethod
    def read(folder: Path) -> "Findings | None":
        """None if the experiment has not finished."""
        if not (folder / "findings.json").exists():
            return None
        fields = json.loads((folder / "findings.json").read_text(encoding="utf-8"))
        return Findings(**fields | {"claims": [Claim(**claim) for claim in fields["claims"]]})


def save(drawing: Figure | Axes, out: Path, name: str, caption: str) -> None:
    """Write `out/name.png`, for the report to show with `caption`."""
    figure, path = drawing.get_figure(root=True), out / f"{name}.png"
    assert figure is not None
    figure.savefig(path, dpi=130)
    pyplot.close(figure)
    include(path, caption)


def include(path: Path, caption: str) -> None:
    """Have the report show a picture that is already in the experiment's folder."""
    _captions[path.name] = caption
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
    claims = list(run(options.out, options.quick))
    Findings(claims, _captions).write(options.out)
    print(pd.DataFrame(map(dataclasses.astuple, claims), columns=list(COLUMNS)).to_string(index=False))
