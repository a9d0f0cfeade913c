"""An experiment's progress on standard error: a live bar, or a line now and then in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_LINE_EVERY_S = 2.0
_WIDTH = 20


@contextlib.contextmanager
def progress_bar(done: int, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yield the function to call as each run ends."""
    if not shown:
        yield lambda: None
    elif sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            "runs in",
            progress.TimeElapsedColumn(),
            "with about",
            progress.TimeRemainingColumn(),
            "left",
        )
        console = Console(stderr=True)
        with progress.Progress(*columns, console=console, speed_estimate_period=3600) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda: bar.advance(task)
    else:
        lines = _lines(done, total)
        next(lines)
        yield lambda: next(lines)


def _lines(first: int, total: int) -> Iterator[None]:
    next_at = 0.0
    for done in range(first, total + 1):
        if done == total or time.monotonic() >= next_at:
            next_at = time.monotonic() + _LINE_EVERY_S
            bar = "#" * (_WIDTH * done // total)
            print(f"[{bar:{_WIDTH}}] {done}/{total} runs", file=sys.stderr, flush=True)
        yield
