"""TensorBoard's events file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.summary_pb2 import Summary
from tensorboardX.record_writer import RecordWriter

EVENTS_FILE = "events.out.tfevents.delac"


class EventsFile:
    """A resumed run writes the same bytes again in place, so a running TensorBoard reads on."""

    def __init__(self, folder: Path) -> None:
        self.path, self._steps = folder / EVENTS_FILE, -1.0
        self._writer: RecordWriter | None = None

    def write(self, history: Sequence[Mapping[str, float]]) -> Path:
        """Add the rows that the file lacks."""
        if self._writer is None:
            self._writer = RecordWriter(str(self.path))
            self._writer.write(Event(file_version="brain.Event:2").SerializeToString())
        for row in (row for row in history if row["steps"] > self._steps):
            known = [(tag, x) for tag, x in row.items() if tag != "steps" and x is not None]
            summary = Summary(value=[Summary.Value(tag=tag, simple_value=x) for tag, x in known])
            self._writer.write(Event(step=int(row["steps"]), summary=summary).SerializeToString())
        self._steps = history[-1]["steps"]
        self._writer.flush()
        return self.path

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
