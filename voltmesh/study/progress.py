"""Progress on standard error: a bar at a terminal, and now and then a line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from voltmesh.reports.summary import console

_QUIET_S = 1.0  # a quick study shows nothing
_LINE_EVERY_S = 10.0
_LINE_EVERY_SHARE = 0.05

Show = Callable[[float, int], None]  # the share of all work, and the number of runs, that are done


@contextmanager
def showing_progress(runs: int) -> Iterator[Show]:
    bar = Progress(
        TaskProgressColumn(),
        BarColumn(),
        TextColumn("{task.description}"),
        TimeRemainingColumn(),
        console=console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    task, is_terminal = bar.add_task("", total=1.0), sys.stderr.isatty()
    shown_s, shown_share = time.monotonic(), -1.0

    def show(share: float, done: int) -> None:
        nonlocal shown_s, shown_share
        count = f"{done:,} of {runs:,} runs" if runs > 1 else ""
        waited_s = time.monotonic() - shown_s
        if is_terminal and waited_s > _QUIET_S:
            bar.start()
            bar.update(task, completed=share, description=count, refresh=True)
        elif waited_s > _LINE_EVERY_S and share >= shown_share + _LINE_EVERY_SHARE:
            shown_s, shown_share = time.monotonic(), share
            print(", ".join(filter(None, [f"{share:.0%} done", count])), file=sys.stderr)

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
