"""Tracebacks that lead from the user's call to the user's mistake, without the solver that lies between them."""

import os
import traceback
from types import FrameType, TracebackType

from .libraries import is_library


def shorten_traceback(error: Exception) -> None:
    """Drop the frames of jaxdyn and its libraries that led to a mistake in the user's code or input.

    Any other error may be a fault of jaxdyn's, so it keeps all frames below the user's last one.
    """
    if os.environ.get("JAXDYN_TRACEBACK") or error.__traceback__ is None:
        return
    frames = list(traceback.walk_tb(error.__traceback__))
    users = [i for i, (frame, _) in enumerate(frames) if _is_users(frame)]
    # jaxdyn refuses bad input with a ValueError, whose message says all that there is to know.
    is_refusal = isinstance(error, ValueError) and _module_of(frames[-1][0]).startswith("jaxdyn.")
    first_of_tail = len(frames) - 1 if is_refusal else max(users, default=0)
    shortened = None
    for i, (frame, line) in reversed(list(enumerate(frames))):
        if i in users or i >= first_of_tail:
            shortened = TracebackType(shortened, frame, frame.f_lasti, line)
    error.__traceback__ = shortened


def _module_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or ""


def _is_users(frame: FrameType) -> bool:
    module = _module_of(frame)
    return not is_library(module) and module != "contextlib"
