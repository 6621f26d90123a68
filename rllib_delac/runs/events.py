"""TensorBoard's events file. A running TensorBoard keeps it open, so it grows in place."""

from __future__ import annotations

import os
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path

from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.summary_pb2 import Summary
from tensorboardX.record_writer import masked_crc32c

from team_symmetric_envs.formats.interrupts import uninterrupted

EVENTS_FILE = "events.out.tfevents.delac"
_LENGTH, _SUM = struct.Struct("<Q"), struct.Struct("<I")
_HEAD = _LENGTH.size + _SUM.size


@uninterrupted()
def write_events(folder: Path, history: Sequence[Mapping[str, float]]) -> Path:
    """Add the rows that the file lacks. A torn end, or steps that a resumed run took back, go."""
    with (folder / EVENTS_FILE).open("a+b") as file:
        file.seek(0)
        end, step = _whole_until(file.read(), history[-1]["steps"])
        file.truncate(end)
        events = [] if end else [Event(file_version="brain.Event:2")]
        events += [_event(row) for row in history if row["steps"] > step]
        file.write(b"".join(_framed(event.SerializeToString()) for event in events))
        file.flush()
        os.fsync(file.fileno())
    return folder / EVENTS_FILE


def _whole_until(data: bytes, latest: float) -> tuple[int, int]:
    """Where the last whole record up to step `latest` ends, and its step, or -1."""
    edges = [0]
    while edges[-1] + _HEAD <= len(data):
        edges.append(edges[-1] + _HEAD + _LENGTH.unpack_from(data, edges[-1])[0] + _SUM.size)
    for start, end in zip(edges[-2::-1], edges[::-1]):
        record = data[start + _HEAD : end - _SUM.size]
        if (
            data[start:end] == _framed(record)
            and (event := Event.FromString(record)).step <= latest
        ):
            return end, event.step if start else -1
    return 0, -1


def _event(row: Mapping[str, float]) -> Event:
    scalars = [Summary.Value(tag=k, simple_value=v) for k, v in row.items() if v is not None]
    return Event(step=int(row["steps"]), summary=Summary(value=scalars[1:]))


def _framed(record: bytes) -> bytes:
    parts = _LENGTH.pack(len(record)), record
    return b"".join(part + _SUM.pack(masked_crc32c(part)) for part in parts)
