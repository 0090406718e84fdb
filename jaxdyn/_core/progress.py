"""A progress bar for long work."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LOG_LINES = 15.0


@contextlib.contextmanager
def progress_bar(description: str, total: int, *, show: bool = True, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield `advance(n)`. A terminal or notebook gets a bar with the time left; a log gets a line now and then."""
    if not show:
        yield lambda n: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield _log_lines(description, total, done)
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(description, total=total, completed=done)
        yield lambda n: bar.advance(task, n)


def _log_lines(description: str, total: int, done_before: int) -> Callable[[int], None]:
    started = last = time.monotonic()
    done = done_before

    def advance(n: int) -> None:
        nonlocal done, last
        done, now = done + n, time.monotonic()
        if now - last >= _SECONDS_BETWEEN_LOG_LINES and done > done_before:
            last, left = now, (now - started) * (total - done) / (done - done_before)
            print(f"{description}: {done}/{total}, about {left:.0f} s left", file=sys.stderr, flush=True)

    return advance
