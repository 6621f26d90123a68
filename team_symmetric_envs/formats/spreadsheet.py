"""Cells as spreadsheets write and read them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from team_symmetric_envs.errors import GameError

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_BRACKETED = re.compile(r"^\(\s*([^()]*?)\s*\)$")  # Accountants write (10) for -10.
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(\D|$))")


def escape(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the first telling cell uses. None if no cell tells."""
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if marks and not _GROUPED[marks[-1]].fullmatch(_tidy(cell)):
            return marks[-1]
        if len(marks) > 1:
            return "," if marks[0] == "." else "."
    return None


def parse_number(cell: str, mark: str | None = ".") -> float:
    """A finite decimal or fraction. With no known `mark`, 1,234 and 1.234 are refused."""
    text = _tidy(cell)
    if mark is None and re.search(r"[.,]", text):
        raise GameError(
            f"{cell!r} could hold a decimal mark or a thousands separator. Remove the separator, "
            "or add a trailing 0 to the decimals"
        )
    whole, found, decimals = text.partition(mark or ".")
    separator = "." if mark == "," else ","
    if _GROUPED[separator].fullmatch(whole):
        whole = whole.replace(separator, "")
    parts = (whole + ("." if found else "") + decimals).split("/")
    if separator not in whole and len(parts) <= 2 and all(_PLAIN.fullmatch(p) for p in parts):
        try:
            value = float(parts[0]) if len(parts) == 1 else int(parts[0]) / int(parts[1])
        except (ValueError, ZeroDivisionError, OverflowError):
            value = math.nan
        if math.isfinite(value):
            return value
    found = "NaN" if text.lower() == "nan" else repr(cell[:40])
    raise GameError(f"{found} is not a finite number such as 2, 0{mark or '.'}5 or 1/3")


def _tidy(cell: str) -> str:
    signed = _BRACKETED.sub(r"-\1", re.sub("[\u2212\u2013]", "-", cell.strip()))
    return _SPACED_THOUSANDS.sub("", signed)
