"""The report's tables."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rllib_delac.study.columns import RETURN, SHARE, deciding_metric
from rllib_delac.study.markup import Table
from rllib_delac.study.published import PUBLISHED_KL
from rllib_delac.study.ranking import BEST, TIED, marks, ranked
from rllib_delac.study.statistics import UNTRAINED, Cell, Cells, Estimate, interquartile_mean, mean

_PLAY = (
    "returns are mean ± standard deviation over trials, and higher is better. Measured regret is "
    "what a learned response gained, a lower bound, with its 95% interval. regret_estimate errs "
    "high: mean (worst trial)."
)
_CROSS_PLAY = (
    "cross-play, with the row's policy for {0} and the column's for {1}. A cell has the mean "
    "returns of {0} / {1}. Its 95% intervals, over {2:,} episodes, leave out the luck of training."
)


_MARKS = " Best first. The best is in bold, and those that tie with it by interval in italics."


class Column(NamedTuple):
    header: str
    texts: Sequence[str]
    estimates: Sequence[Estimate | None] = ()  # Lower is better. With none, it is not ranked.


def make_tables(study: Mapping[str, Any], cells: Cells) -> list[Table]:
    kl = "Final KL(equilibrium || policy) to the nearest equilibrium: mean ± standard deviation."
    sampled = any(cell.sampling_error for cell in cells.values())
    regret = "Final regret" if sampled else "Final exact regret"
    iqm = f"{regret}: interquartile mean, with its 95% bootstrap interval."
    share = f"{regret}, as a share of the uniform policy's: mean (worst trial)."
    tables = [
        _winners(study, cells),
        _table("regret", f"{regret}: mean (worst trial).", study, cells, "regret", _mean_worst),
        _table("regret_share", share, study, cells, SHARE, partial(_mean_worst, shown=_percent)),
        _table("regret_iqm", iqm, study, cells, "regret", _interval, interquartile_mean),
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
    skipped = [[g["label"], *pair] for g in study["games"] for pair in g.get("misfits", {}).items()]
    caption = "Algorithms that were left out where they do not fit."
    tables.append(Table("misfits", caption, ["games", "algorithm", "why"], skipped))
    return [table for table in tables if table.rows]


def _winners(study: Mapping[str, Any], cells: Cells) -> Table:
    rows, names = [], _names(study)
    for games in study["games"]:
        metric, column = deciding_metric(games.get("teams", ())), _column(study, cells, games)
        estimates = [cell.estimate(metric) for cell in column]
        if BEST not in (found := marks(estimates)):
            continue
        order, best = ranked([estimates]), column[found.index(BEST)]
        leaders = [", ".join(names[k] for k in order if found[k] == mark) for mark in (BEST, TIED)]
        if min(len(cell.finals[metric]) for cell in column[:-1] if cell.finals[metric]) == 1:
            leaders[1] = "; ".join(filter(None, [leaders[1], "one trial has no interval"]))
        score = number(float(np.mean(best.finals[metric])))
        what = "return" if metric.startswith(RETURN) else metric
        rows.append([games["label"], leaders[0], f"{what} {score}", leaders[1] or "none"])
    caption = "Who won, by the mean over trials. Runners-up tie while the 95% intervals overlap."
    return Table("winners", caption, ["games", "best", "its mean", "tied with it"], rows)


def _names(study: Mapping[str, Any]) -> list[str]:
    return [*(entry["label"] for entry in study["algorithms"]), "untrained policy"]


def _column(study: Mapping[str, Any], cells: Cells, games: Mapping[str, Any]) -> list[Cell]:
    labels = [*(entry["label"] for entry in study["algorithms"]), UNTRAINED]
    return [cells[games["label"], label] for label in labels]


def _ranked(name: str, caption: str, names: list[str], columns: Sequence[Column]) -> Table:
    scored = {k: column.estimates for k, column in enumerate(columns, 1) if column.estimates}
    order = ranked(list(scored.values())) if scored else []
    rows = [[names[row], *(column.texts[row] for column in columns)] for row in order]
    found = {
        (order.index(row), k): mark for k in scored for row, mark in enumerate(marks(scored[k]))
    }
    header = ["algorithm", *(column.header for column in columns)]
    return Table(name, caption + _MARKS, header, rows, found)


def _from_play(study: Mapping[str, Any], cells: Cells) -> Iterator[Table]:
    """For each env with no model: its returns and measured regret, and its cross-play."""
    for index, games in enumerate(study["games"], 1):
        if not (teams := games.get("teams")):
            continue
        column = _column(study, cells, games)
        columns = [
            Column(f"return of {team}", [_entry(c, RETURN + team, _mean_deviation) for c in column])
            for team in teams
        ]
        columns.append(Column("measured regret", list(map(_measured, column))))
        texts = [_entry(cell, "regret_estimate", _mean_worst) for cell in column]
        columns.append(Column("regret_estimate", texts))
        at = 0 if (metric := deciding_metric(teams)).startswith(RETURN) else -1
        columns[at] = columns[at]._replace(estimates=[cell.estimate(metric) for cell in column])
        yield _ranked(f"play_{index}", f"{games['label']}: {_PLAY}", _names(study), columns)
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
        return "no result" if cell.fits else cell.shortfall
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
    statistic: Callable[[list[float]], Estimate] = mean,
) -> Table:
    columns = []
    for games in study["games"]:
        column = _column(study, cells, games)
        if "teams" in games or (metric != "regret" and not any(c.finals[metric] for c in column)):
            continue
        texts = [_entry(cell, metric, summary) for cell in column]
        estimates = [cell.estimate(metric, statistic) for cell in column]
        columns.append(Column(games["label"], texts, estimates))
        if metric == "kl" and games["published"]:
            paper, entries = PUBLISHED_KL[games["published"]], study["algorithms"]
            known = [paper.get(e["algo"]) if e["preset"] == "paper" else None for e in entries]
            texts = [f"{pair[0]:.3f} ± {pair[1]:.3f}" if pair else "" for pair in (*known, None)]
            columns.append(Column("published", texts))
    return _ranked(name, caption, _names(study), columns)


def _entry(cell: Cell, metric: str, summary: Callable[[list[float]], str]) -> str:
    if not cell.fits:
        return cell.shortfall
    text = summary(cell.finals[metric]) if cell.finals[metric] else "no result"
    if metric == "regret" and cell.sampling_error:
        text += f", each sampled to ± {number(cell.sampling_error)}"
    return f"{text}; {cell.shortfall}" if cell.shortfall else text


def _mean_worst(scores: list[float], shown: Callable[[float], str] = number) -> str:
    return f"{shown(float(np.mean(scores)))} ({shown(max(scores))})"


def _percent(share: float) -> str:
    return f"{share:,.0%}" if share >= 1 else f"{number(100 * share)}%"


def _mean_deviation(scores: list[float]) -> str:
    spread = f" ± {number(float(np.std(scores, ddof=1)))}" if len(scores) > 1 else ""
    return number(float(np.mean(scores))) + spread


def _interval(scores: list[float]) -> str:
    middle, low, high = map(number, interquartile_mean(scores))
    return f"{middle} ({low} to {high})" if len(scores) > 1 else middle
