"""Reading text however it was saved, and writing files atomically."""

from __future__ import annotations

import codecs
import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.interrupts import uninterrupted

logger = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**31
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode UTF-8, -16 or -32, or else Windows-1252. Line ends become newlines."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise GameError(f"The file is past the size limit of {MAX_FILE_BYTES:,} bytes.")
        data = path.read_bytes()
    except OSError as error:
        raise GameError(f"Cannot read the file: {error.strerror}. Check the path.") from None
    for codec in [encoding] if encoding else _likely_encodings(data):
        try:
            text = data.decode(codec)
        except (UnicodeError, LookupError):
            continue
        if "\0" not in text:
            if codec == "cp1252" and not encoding:
                logger.warning(
                    "%s is not UTF-8, and was read as Windows-1252. If its names look wrong, "
                    "save it as UTF-8.",
                    path,
                )
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise GameError(f"The file is not text in {encoding or 'a known encoding'}. Save it as UTF-8.")


def _likely_encodings(data: bytes) -> list[str]:
    for mark, codec in _MARKS:
        if data.startswith(mark):
            return [codec]
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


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
