"""What commands write: figures, tables and JSON."""

import json
import math
import sys
from pathlib import Path
from typing import Any

from .._core.files import replacing

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def figure_path(out: Path | None, model: Any, what: str) -> Path:
    """Where a figure will go. Call it before the work, so that a bad path costs nothing.

    Without `out` the name is made from the model's, and an existing file is never overwritten.
    """
    import matplotlib

    matplotlib.use("Agg")
    if out is None:
        stem = f"{type(model).__name__}_{what}"
        out, copies = Path(f"{stem}.png"), 1
        while out.exists():
            copies += 1
            out = Path(f"{stem}_{copies}.png")
    if out.suffix.lower() not in _FORMATS:
        raise ValueError(f"--out must end in one of {', '.join(_FORMATS)}, not {out.name!r}.")
    return writable(out)


def writable(path: Path) -> Path:
    """`path`, with its folder made."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a file name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def save_figure(figure: Any, path: Path) -> None:
    """Save and close a figure."""
    from matplotlib import pyplot

    with replacing(path) as partial:
        figure.savefig(partial, dpi=150)
    pyplot.close(figure)


def json_file(extra: list[str], as_json: bool) -> Path | None:
    """The FILE of `--json FILE`, from a command's left-over words. Any other is refused."""
    if len(extra) > as_json or any("=" in word for word in extra):
        raise ValueError(f"Unexpected argument {extra[-1]!r}. Each parameter needs its own --set.")
    return writable(Path(extra[0])) if extra else None


def present(
    name: str, model: Any, text: str, found: dict[str, Any], figure: Path, *, as_json: bool, destination: Path | None
) -> None:
    """Print a result as `text` or as JSON, or write its JSON to `destination`, and say what was saved."""
    from ..dynamics._parameters import parameter_values

    document = {"model": name, "parameters": parameter_values(model), **found, "figure": str(figure)}
    encoded = json.dumps(_plain(document), indent=2, allow_nan=False)
    if destination is not None:
        with replacing(destination) as partial:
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
