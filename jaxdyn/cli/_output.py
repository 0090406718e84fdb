"""Files that commands write."""

from pathlib import Path
from typing import Any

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

    figure.savefig(path, dpi=150)
    pyplot.close(figure)
