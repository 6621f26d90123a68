"""A table of text, and its Markdown and LaTeX forms."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from rllib_delac.study.ranking import BEST, TIED

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
} | {mark: "\\" + mark for mark in "&%$#_{}"}

_MARKDOWN_MARKS = {BEST: "**{}**", TIED: "*{}*"}
_LATEX_MARKS = {BEST: r"\textbf{{{}}}", TIED: r"\textit{{{}}}"}


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    marks: Mapping[tuple[int, int], str] = field(default_factory=dict)  # By row and column.

    def markdown(self) -> str:
        header, *rows = (f"| {' | '.join(row)} |" for row in self._as(_markdown, _MARKDOWN_MARKS))
        rule = "|" + "---|" * len(self.header)
        return "\n".join([_markdown(self.caption), "", header, rule, *rows]) + "\n"

    def latex(self) -> str:
        header, *rows = (" & ".join(row) + r" \\" for row in self._as(_latex, _LATEX_MARKS))
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        body = [begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join([f"% {_one_line(self.caption)}", *body]) + "\n"

    def _as(self, escape: Callable[[str], str], forms: Mapping[str, str]) -> list[list[str]]:
        return [
            [
                forms.get(self.marks.get((row, column), ""), "{}").format(escape(text))
                for column, text in enumerate(cells)
            ]
            for row, cells in enumerate([self.header, *self.rows], -1)
        ]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~!])", r"\\\1", _one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in _one_line(text))
