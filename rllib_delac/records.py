"""Versioned JSON records and CSV tables, written atomically."""

from __future__ import annotations

import csv
import io
import json
import math
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.names import import_path
from team_symmetric_envs.formats.disk import atomic_file, write_text
from team_symmetric_envs.formats.spreadsheet import escape
from team_symmetric_envs.formats.versions import check_version

MANIFEST = "manifest.json"  # A checkpoint's record.
_PACKAGES = ("team-symmetric-marl", "ray", "torch", "numpy", "scipy", "numba", "pettingzoo")


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it. A number that is not finite becomes None."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else type(value).__name__


def plain_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`plain`, with each class as "module:Class"."""
    return plain({k: import_path(x) if isinstance(x, type) else x for k, x in settings.items()})


def write_record(path: Path, kind: str, number: int, fields: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"format": kind, "version": number, **plain(fields)}) + "\n")


def read_record(path: Path, kind: str, supported: int) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise DamagedError(f"{path} is missing or damaged: {error}") from None
    if not isinstance(record, dict) or record.pop("format", None) != kind:
        raise DamagedError(f"{path} is not a {kind} record.")
    check_version(record.pop("version", None), supported, f"file {path}")
    return record


class DamagedError(SetupError):
    """A stored file is missing, cut short or changed."""


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Rows are streamed. Text that a spreadsheet would run as a formula is escaped."""
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(escape, columns))
        for row in rows:
            cells = (row.get(column) for column in columns)
            writer.writerow(escape(cell) if isinstance(cell, str) else cell for cell in cells)
        text.detach()


def figure_text(name: str) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return " ".join(name.split())[:80].replace("$", r"\$")


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
