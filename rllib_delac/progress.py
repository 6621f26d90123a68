"""Progress bars on stderr. Where that is no terminal, a line is printed now and then."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress

from team_symmetric_envs.cli.tables import console

_SECONDS_BETWEEN_LINES, _SECONDS_TO_A_PARTS_LINE = 10, 2


class Bar:
    """Call it with the amount that is done, and a note."""

    def __init__(
        self, display: progress.Progress, title: str, total: int, start: int, prints: bool
    ) -> None:
        self._display, self._title, self._total, self._start = display, title, total, start
        self._task = display.add_task("", total=total, completed=start, title=title)
        self._prints, self._began = prints, time.monotonic()
        self._printed, self._quiet_until = (self._began, start), self._began

    def __call__(self, done: int, note: str = "steps") -> None:
        total, now = self._total, time.monotonic()
        self._display.update(self._task, completed=min(done, total), description=note)
        late, far = now - self._printed[0] > _SECONDS_BETWEEN_LINES, done - self._printed[1]
        due = late or (self._printed[1] < total and (far >= total / 5 or done >= total))
        if self._prints and due and done > self._start and now >= self._quiet_until:
            left = max(total - done, 0) * (now - self._began) / (done - self._start)
            line = f"{self._title} {min(done, total)}/{total}, {note}, about {left:.0f} s left"
            self._display.console.print(line)
            self._printed = now, done

    @contextmanager
    def part(self, title: str, total: int) -> Iterator[Bar]:
        """A second bar, for a job in the middle of this one. A quick job prints no line."""
        bar = Bar(self._display, title, total, 0, self._prints)
        bar._quiet_until += _SECONDS_TO_A_PARTS_LINE
        try:
            yield bar
        finally:
            self._display.remove_task(bar._task)


@contextmanager
def progress_bar(
    title: str, total: int, start: int = 0, shown: bool | None = True
) -> Iterator[Bar]:
    """If `shown` is None, it shows only on a terminal."""
    shown = sys.stderr.isatty() if shown is None else shown
    out = console(stderr=True)
    display = progress.Progress(
        progress.TextColumn("{task.fields[title]}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=out,
        disable=not (shown and out.is_terminal),
        speed_estimate_period=600,
    )
    with display:
        yield Bar(display, title, total, start, shown and not out.is_terminal)
