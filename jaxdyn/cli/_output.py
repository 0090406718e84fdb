"""What commands write: figures, tables and JSON."""

import contextlib
import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._paths import new_file, writable, writing

if TYPE_CHECKING:
    import pandas as pd

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_STARTS_OF_FORMULAS = ("=", "+", "-", "@", "\t", "\r")


class FigureFile:
    """Where a figure will go. Make it before the work, so that a bad path costs nothing.

    Without `out` the name is made from the model's when the figure is saved, and no file is overwritten.
    """

    def __init__(self, out: Path | None, model: Any, what: str) -> None:
        import matplotlib

        matplotlib.use("Agg")
        if out is not None and out.suffix.lower() not in _FORMATS:
            raise ValueError(f"--out must end in one of {', '.join(_FORMATS)}, not {out.name!r}.")
        self._out, self._stem = out, f"{type(model).__name__}_{what}"
        self.path = out or Path(f"{self._stem}.png")
        if out is not None or not self.path.exists():
            writable(self.path)

    def save(self, figure: Any) -> Path:
        """Save and close a figure."""
        from matplotlib import pyplot

        name = new_file(self._stem, ".png") if self._out is None else contextlib.nullcontext(self._out)
        with name as self.path, writing(self.path) as partial:
            figure.savefig(partial, dpi=150)
        pyplot.close(figure)
        return self.path


def write_csv(path: Path, blocks: Iterable["pd.DataFrame"]) -> None:
    """Write blocks of rows under one header. Text that a spreadsheet would run as a formula gets an apostrophe."""
    with writing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        for number, block in enumerate(blocks):
            for column, dtype in enumerate(block.dtypes):
                if dtype.kind == "O":
                    block.isetitem(column, block.iloc[:, column].map(_as_text).to_numpy())
            header = number == 0 and [_as_text(name) for name in block.columns]
            # Python 3.11 quotes a line break in a text only if it is part of the line terminator.
            block.to_csv(file, header=header, index=False, lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_STARTS_OF_FORMULAS) else value


def present(
    name: str, model: Any, text: str, found: dict[str, Any], figure: Path, *, as_json: bool, destination: Path | None
) -> None:
    """Print a result as `text` or as JSON, or write its JSON to `destination`, and say what was saved."""
    from ..dynamics._parameters import parameter_values

    document = {"model": name, "parameters": parameter_values(model), **found, "figure": str(figure)}
    encoded = json.dumps(_plain(document), indent=2, allow_nan=False)
    if destination is not None:
        with writing(destination) as partial:
            partial.write_text(encoded + "\n", encoding="utf-8")
    print(encoded if as_json and destination is None else f"{model!r}\n\n{text}\n")
    saved = f"Saved {figure}" + (f" and {destination}" if destination else "")
    print(saved, file=sys.stderr if as_json else sys.stdout)


def _plain(value: Any) -> Any:
    """Arrays as lists, and NaN and infinity as null, which is all that JSON has for them."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
