"""Progress bars on stderr. Where that is no terminal, a line is printed now and then."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress

from team_symmetric_envs.cli.tables import console

Update = Callable[[int, str], None]
_SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress_bar(
    title: str, total: int, start: int = 0, shown: bool | None = True
) -> Iterator[Update]:
    """Yields `update(done, note)`. If `shown` is None, it shows only on a terminal."""
    shown = sys.stderr.isatty() if shown is None else shown
    out = console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn(title, markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=out,
        disable=not (shown and out.is_terminal),
        speed_estimate_period=600,
    )
    task, began = bar.add_task("", total=total, completed=start), time.monotonic()
    printed = (began, start)

    def update(done: int, note: str) -> None:
        nonlocal printed
        bar.update(task, completed=min(done, total), description=note)
        now = time.monotonic()
        due = now - printed[0] > _SECONDS_BETWEEN_LINES or done - printed[1] >= total / 5
        if shown and not out.is_terminal and done > start and (due or done >= total):
            left = max(total - done, 0) * (now - began) / (done - start)
            out.print(f"{title} {min(done, total)}/{total}, {note}, about {left:.0f} s left")
            printed = (now, done)

    with bar:
        yield update
