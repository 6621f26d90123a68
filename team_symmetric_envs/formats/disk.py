"""Reading text however it was saved, and writing files atomically."""

from __future__ import annotations

import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from chardet import detect

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.interrupts import uninterrupted

logger = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**31
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode UTF-8, -16 or -32, or else Windows-1252. Line ends become newlines."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise GameError(f"The file is past the size limit of {MAX_FILE_BYTES:,} bytes.")
        data = path.read_bytes()
    except OSError as error:
        raise GameError(f"Cannot read the file: {error.strerror}. Check the path.") from None
    whole = len(data) + 1
    codec = encoding or detect(data, max_bytes=whole, include_encodings=_ENCODINGS)["encoding"]
    try:
        text = data.decode(codec or "utf-8")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise GameError(
            f"The file is not text in {encoding or 'a known encoding'}. Save it as UTF-8."
        )
    if codec == "Windows-1252" and not (encoding or text.isascii()):
        logger.warning(
            "%s is not UTF-8, and was read as Windows-1252. If its names look wrong, save it as "
            "UTF-8.",
            path,
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def check_encoding(encoding: str | None) -> None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise GameError(
            f"Unknown encoding {encoding!r}. Give one of Python's names for it, such as utf-8, "
            "cp1251 or shift_jis."
        ) from None


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is whole and on disk."""
    target = Path(path).resolve()
    partial = target.with_name(f".partial-{uuid.uuid4().hex}")
    try:
        with uninterrupted(), partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())
