"""The entry point: set-up, and errors as one line."""

import gc
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from ..numerics import SolverError
from ._app import app
from ._loading import USER_FILES

_COMMANDS = ("models", "analyse", "evolve", "simulate", "sweep", "fit")


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line, and exit. Set JAXDYN_TRACEBACK=1 to see where an error arose."""
    gc.set_threshold(200_000)  # tracing makes millions of objects, and the collector's default pace slows it by a third
    for command in _COMMANDS:
        importlib.import_module(f"._{command}", __package__)
    _use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            app(args, prog_name="jaxdyn")
    except Exception as error:
        if os.environ.get("JAXDYN_TRACEBACK"):
            raise
        print(f"Error: {_one_line(error)}", file=sys.stderr)
        sys.exit(1)


def _use_compilation_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdyn"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # with nowhere to keep a cache, every run compiles
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _one_line(error: Exception) -> str:
    text = (str(error).strip().splitlines() or [""])[0]
    if not isinstance(error, ValueError | SolverError | OSError):
        text = f"{type(error).__name__}: {text}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in USER_FILES]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}: {text}" if frames else text
