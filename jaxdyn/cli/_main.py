"""The entry point: set-up, and errors as one line."""

import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import jaxdyn as jd

from ._app import app
from ._loading import USER_FILES
from ._paths import forget_outputs

# These modules import JAX, and the rest of the package, only inside functions, so that the help is quick.
_COMMANDS = ("models", "analyse", "evolve", "bifurcations", "simulate", "sweep", "fit", "cache")


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line, and exit. Set JAXDYN_TRACEBACK=1 to see where an error arose."""
    for command in _COMMANDS:
        importlib.import_module(f"._commands.{command}", __package__)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            app(args, prog_name="jaxdyn")
    except Exception as error:
        if os.environ.get("JAXDYN_TRACEBACK"):
            raise
        print(f"Error: {_one_line(error)}", file=sys.stderr)
        sys.exit(1)
    finally:
        forget_outputs()


def _one_line(error: Exception) -> str:
    text = (str(error).strip().splitlines() or [""])[0].replace("check_code=False", "--no-check-code")
    if not isinstance(error, ValueError | jd.SolverError | OSError):
        text = f"{type(error).__name__}: {text}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in USER_FILES]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}: {text}" if frames else text
