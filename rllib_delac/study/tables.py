"""The report's tables, and their Markdown and LaTeX forms."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rllib_delac.study.columns import RETURN
from rllib_delac.study.published import PUBLISHED_KL
from rllib_delac.study.statistics import UNTRAINED, Cell, Cells, interquartile_mean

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

_PLAY = (
    "returns are mean ± standard deviation over trials, and higher is better. Measured regret is "
    "what a learned response gained, a lower bound, with its 95% interval. regret_estimate errs "
    "high: mean (worst trial)."
)
_CROSS_PLAY = (
    "cross-play, with the row's policy for {0} and the column's for {1}. A cell has the mean "
    "returns of {0} / {1}. Its 95% intervals, over {2:,} episodes, leave out the luck of training."
)


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            return "| " + " | ".join(map(_markdown, cells)) + " |"

        rule = "|" + "---|" * len(self.header)
        return (
            "\n".join([_markdown(self.caption), "", line(self.header), rule, *map(line, self.rows)])
            + "\n"
        )

    def latex(self) -> str:
        lines = [" & ".join(map(_latex, cells)) + r" \\" for cells in (self.header, *self.rows)]
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        body = [begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}"]
        return "\n".join([f"% {_one_line(self.caption)}", *body]) + "\n"


def make_tables(study: Mapping[str, Any], cells: Cells) -> list[Table]:
    kl = "Final KL(equilibrium || policy) to the nearest equilibrium: mean ± standard deviation."
    sampled = any(cell.sampling_error for cell in cells.values())
    regret = "Final regret" if sampled else "Final exact regret"
    iqm = f"{regret}: interquartile mean, with its 95% bootstrap interval."
    tables = [
        _table("regret", f"{regret}: mean (worst trial).", study, cells, "regret", _mean_worst),
        _table("regret_iqm", iqm, study, cells, "regret", _interval),
        _table("kl", kl, study, cells, "kl", _mean_deviation),
    ]
    tables += _from_play(study, cells)
    if study["chosen"]:
        rows = [
            [label, ", ".join(f"{key}={value}" for key, value in settings.items())]
            for label, settings in study["chosen"].items()
        ]
        caption = "The settings that the search chose, on games other than those scored."
        tables.append(Table("chosen", caption, ["algorithm", "settings"], rows))
    return [table for table in tables if len(table.header) > 1]


def _from_play(study: Mapping[str, Any], cells: Cells) -> Iterator[Table]:
    """For each env with no model: its returns and measured regret, and its cross-play."""
    labels = [*(entry["label"] for entry in study["algorithms"]), UNTRAINED]
    for index, games in enumerate(study["games"], 1):
        if not (teams := games.get("teams")):
            continue
        rows = []
        for label in labels:
            cell = cells[games["label"], label]
            returns = [_entry(cell, RETURN + team, _mean_deviation) for team in teams]
            estimate = _entry(cell, "regret_estimate", _mean_worst)
            rows.append([label or "untrained policy", *returns, _measured(cell), estimate])
        header = [*(f"return of {team}" for team in teams), "measured regret", "regret_estimate"]
        yield Table(f"play_{index}", f"{games['label']}: {_PLAY}", ["algorithm", *header], rows)
        if played := study.get("cross_play", {}).get(games["label"]):
            rows = [
                [label, *(" / ".join(map(_plus_minus, *pair)) for pair in zip(returns, errors))]
                for label, returns, errors in zip(*map(played.get, ("labels", "returns", "errors")))
            ]
            caption = f"{games['label']}: " + _CROSS_PLAY.format(*teams, played["episodes"])
            yield Table(f"cross_play_{index}", caption, ["algorithm", *played["labels"]], rows)


def _measured(cell: Cell) -> str:
    gains, errors = cell.finals["measured_regret"], cell.finals["measured_regret_error"]
    if not gains:
        return "no result"
    return _plus_minus(float(np.mean(gains)), float(np.linalg.norm(errors)) / len(errors))


def _plus_minus(mean: float, error: float) -> str:
    return f"{number(mean)} ± {number(error)}"


def number(value: float) -> str:
    if value == 0 or 0.01 <= abs(value) < 1000:
        return f"{value:.3g}"
    return re.sub(r"e(-?)\+?0*", r"e\1", f"{value:.1e}")


def _table(
    name: str,
    caption: str,
    study: Mapping[str, Any],
    cells: Cells,
    metric: str,
    summary: Callable[[list[float]], str],
) -> Table:
    entries: list[dict[str, Any]] = [*study["algorithms"], {"label": UNTRAINED, "preset": None}]
    header, columns = ["algorithm"], [[entry["label"] or "untrained policy" for entry in entries]]
    for games in study["games"]:
        column = [cells[games["label"], entry["label"]] for entry in entries]
        if "teams" in games or (metric != "regret" and not any(c.finals[metric] for c in column)):
            continue
        header.append(games["label"])
        columns.append([_entry(cell, metric, summary) for cell in column])
        if metric == "kl" and games["published"]:
            paper = PUBLISHED_KL[games["published"]]
            known = [paper.get(e["algo"]) if e["preset"] == "paper" else None for e in entries]
            header.append("published")
            columns.append([f"{pair[0]:.3f} ± {pair[1]:.3f}" if pair else "" for pair in known])
    return Table(name, caption, header, [list(row) for row in zip(*columns)])


def _entry(cell: Cell, metric: str, summary: Callable[[list[float]], str]) -> str:
    text = summary(cell.finals[metric]) if cell.finals[metric] else "no result"
    if metric == "regret" and cell.sampling_error:
        text += f", each sampled to ± {number(cell.sampling_error)}"
    return f"{text}; {cell.shortfall}" if cell.shortfall else text


def _mean_worst(scores: list[float]) -> str:
    return f"{number(float(np.mean(scores)))} ({number(max(scores))})"


def _mean_deviation(scores: list[float]) -> str:
    spread = f" ± {number(float(np.std(scores, ddof=1)))}" if len(scores) > 1 else ""
    return number(float(np.mean(scores))) + spread


def _interval(scores: list[float]) -> str:
    middle, low, high = map(number, interquartile_mean(scores))
    return f"{middle} ({low} to {high})" if len(scores) > 1 else middle


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~!])", r"\\\1", _one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in _one_line(text))
