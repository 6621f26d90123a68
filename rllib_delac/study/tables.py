"""The report's tables."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

from rllib_delac.study.columns import CPU, RETURN, SHARE, deciding_metric
from rllib_delac.study.entries import (
    entry_text,
    mean_deviation,
    mean_worst,
    measured,
    middle_half,
    number,
    percent,
    plus_minus,
    with_interval,
)
from rllib_delac.study.markup import Table
from rllib_delac.study.published import PUBLISHED_KL
from rllib_delac.study.ranking import BEST, TIED, marks, mostly_doubt, ranked
from rllib_delac.study.standings import standings
from rllib_delac.study.statistics import UNTRAINED, Cell, Cells, Estimate, interquartile_mean, mean

_PLAY = (
    "returns are mean ± standard deviation over trials, and higher is better. Measured regret is "
    "what a learned response gained, a lower bound, with its 95% interval. regret_estimate errs "
    "high, and is absent where its budget cannot tell: mean (worst trial)."
)
_CROSS_PLAY = (
    "cross-play, with the row's policy for {0} and the column's for {1}. A cell has the mean "
    "returns of {0} / {1}. Its 95% intervals, over {2:,} episodes, leave out the noise of training."
)
_STANDINGS = (
    "each team's mean return in cross-play, against the other team of every algorithm here. "
    "Higher is better. The 95% intervals resample seeds, so they hold the noise of training."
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
        _table("regret", f"{regret}: mean (worst trial).", study, cells, "regret", mean_worst),
        _table("regret_share", share, study, cells, SHARE, partial(mean_worst, shown=percent)),
        _table("regret_iqm", iqm, study, cells, "regret", middle_half, interquartile_mean),
        _table("kl", kl, study, cells, "kl", mean_deviation),
        _times(study, cells),
    ]
    tables += _from_play(study, cells)
    tables += _searches(study)
    skipped = [[g["label"], *pair] for g in study["games"] for pair in g.get("misfits", {}).items()]
    caption = "Algorithms that were left out where they do not fit."
    tables.append(Table("misfits", caption, ["games", "algorithm", "why"], skipped))
    return [table for table in tables if table.rows]


def _times(study: Mapping[str, Any], cells: Cells) -> Table:
    labels, entries = [games["label"] for games in study["games"]], study["algorithms"]
    seconds = {e["label"]: [cells[g, e["label"]].finals[CPU] for g in labels] for e in entries}
    rows = [
        [name, *(f"{median(own):,.1f}" if own else "" for own in row)]
        for name, row in seconds.items()
        if any(row)
    ]
    caption = "CPU seconds of training, with its own measuring of regret: median over trials."
    return Table("cpu", caption, ["algorithm", *labels], rows)


def _searches(study: Mapping[str, Any]) -> Iterator[Table]:
    rows = [[name, _settings(chosen)] for name, chosen in study["chosen"].items()]
    caption = "The settings that the search chose, on games other than those scored."
    yield Table("chosen", caption, ["algorithm", "settings"], rows)
    rows = [
        [name, _settings(json.loads(candidate)), *map(number, [*returns, sum(returns)])]
        for name, candidates in study.get("search_play", {}).items()
        for candidate, returns in candidates.items()
    ]
    caption = "Searches by cross-play: each candidate's mean returns against all of its search."
    header = ["algorithm", "settings", "as the first team", "as the second", "sum"]
    yield Table("search_play", caption, header, rows)


def _settings(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def _winners(study: Mapping[str, Any], cells: Cells) -> Table:
    rows = []
    for games in study["games"]:
        label, teams = games["label"], games.get("teams", ())
        if "judge" not in games:
            metric, column = deciding_metric(teams), _column(study, cells, games)
            estimates = _comparable(column, metric)
            lone = any(len(cell.finals[metric]) == 1 for cell in column[:-1])
            rows += _winner(label + _doubt(metric, column), metric, _names(study), estimates, lone)
        played = _played(study, games)
        for own in _standings(played, teams):
            title, lone = f"{label}, cross-play {own.header}", len(played["against_all"]) == 1
            rows += _winner(title, RETURN, played["labels"], own.estimates, lone)
    caption = "Who won, by the mean over trials. Runners-up tie while the 95% intervals overlap."
    return Table("winners", caption, ["games", "best", "its mean", "tied with it"], rows)


def _comparable(column: Sequence[Cell], metric: str) -> list[Estimate | None]:
    """None at all if an algorithm's figure is absent, since that one may be the best."""
    absent = any(cell.untold(metric) for cell in column[:-1])
    return [] if absent else [cell.estimate(metric) for cell in column]


def _doubt(metric: str, column: Sequence[Cell]) -> str:
    estimates, gains = (
        [score for cell in column[:-1] for score in cell.finals[key]]
        for key in ("regret_estimate", "measured_regret")
    )
    untrained = column[-1].finals["measured_regret"]
    told = metric == "regret_estimate" and len(gains) == len(estimates) > 0
    unsure = told and mostly_doubt(estimates, gains, untrained)
    return ", by an estimate that is mostly doubt" if unsure else ""


def _winner(
    title: str, metric: str, names: list[str], estimates: Sequence[Estimate | None], lone: bool
) -> list[list[str]]:
    """One row, or none where nothing is compared. With `lone`, some entry has only one trial."""
    if BEST not in (found := marks(estimates)):
        return []
    order, value = ranked([estimates]), min(filter(None, estimates)).value
    best, tied = (", ".join(names[k] for k in order if found[k] == mark) for mark in (BEST, TIED))
    if lone:
        tied = "; ".join(filter(None, [tied, "one trial has no interval"]))
    score = (
        f"return {number(0 - value)}" if metric.startswith(RETURN) else f"{metric} {number(value)}"
    )
    return [[title, best, score, tied or "none"]]


def _played(study: Mapping[str, Any], games: Mapping[str, Any]) -> Mapping[str, Any]:
    return study.get("cross_play", {}).get(games["label"], {})


def _standings(played: Mapping[str, Any], teams: Sequence[str]) -> list[Column]:
    """A column for each team. Cross-play that an earlier release ran has none."""
    if not (meetings := played.get("against_all")):
        return []
    return [
        Column(
            f"as {team}",
            [with_interval(own, len(meetings)) for own in column],
            [Estimate(-value, -high, -low) for value, low, high in column],
        )
        for team, column in zip(teams, standings(meetings))
    ]


def _names(study: Mapping[str, Any]) -> list[str]:
    return [*(entry["label"] for entry in study["algorithms"]), "untrained policy"]


def _column(study: Mapping[str, Any], cells: Cells, games: Mapping[str, Any]) -> list[Cell]:
    labels = [*(entry["label"] for entry in study["algorithms"]), UNTRAINED]
    return [cells[games["label"], label] for label in labels]


def _ranked(name: str, caption: str, names: list[str], columns: Sequence[Column]) -> Table:
    scored = {k: column.estimates for k, column in enumerate(columns, 1) if column.estimates}
    order = ranked(list(scored.values())) if scored else list(range(len(names) if columns else 0))
    rows = [[names[row], *(column.texts[row] for column in columns)] for row in order]
    found = {
        (order.index(row), k): mark for k in scored for row, mark in enumerate(marks(scored[k]))
    }
    header = ["algorithm", *(column.header for column in columns)]
    return Table(name, caption + (_MARKS if scored else ""), header, rows, found)


def _in_order_of(leaders: Table, table: Table) -> Table:
    """For a table with no marks. Those with no standing come last."""
    places = {row[0]: place for place, row in enumerate(leaders.rows)}
    rows = sorted(table.rows, key=lambda row: places.get(row[0], len(places)))
    return Table(table.name, f"{table.caption} Rows follow the standings.", table.header, rows)


def _from_play(study: Mapping[str, Any], cells: Cells) -> Iterator[Table]:
    """For each env with no model: its returns and measured regret, and its cross-play."""
    for index, games in enumerate(study["games"], 1):
        if not (teams := games.get("teams")):
            continue
        column, played = _column(study, cells, games), _played(study, games)
        columns = [
            Column(
                f"return of {team}", [entry_text(c, RETURN + team, mean_deviation) for c in column]
            )
            for team in teams
        ]
        columns.append(Column("measured regret", list(map(measured, column))))
        texts = [entry_text(cell, "regret_estimate", mean_worst) for cell in column]
        columns.append(Column("regret_estimate", texts))
        if "judge" not in games:
            at = 0 if (metric := deciding_metric(teams)).startswith(RETURN) else -1
            columns[at] = columns[at]._replace(estimates=_comparable(column, metric))
        table = _ranked(f"play_{index}", f"{games['label']}: {_PLAY}", _names(study), columns)
        if standing := _standings(played, teams):
            caption = f"{games['label']}: {_STANDINGS}"
            leaders = _ranked(f"standings_{index}", caption, played["labels"], standing)
            yield _in_order_of(leaders, table) if "judge" in games else table
            yield leaders
        else:
            yield table
        if played:
            rows = [
                [label, *(" / ".join(map(plus_minus, *pair)) for pair in zip(returns, errors))]
                for label, returns, errors in zip(*map(played.get, ("labels", "returns", "errors")))
            ]
            caption = f"{games['label']}: " + _CROSS_PLAY.format(*teams, played["episodes"])
            yield Table(f"cross_play_{index}", caption, ["algorithm", *played["labels"]], rows)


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
        texts = [entry_text(cell, metric, summary) for cell in column]
        estimates = [cell.estimate(metric, statistic) for cell in column]
        columns.append(Column(games["label"], texts, estimates))
        if metric == "kl" and games["published"]:
            paper, entries = PUBLISHED_KL[games["published"]], study["algorithms"]
            known = [paper.get(e["algo"]) if e["preset"] == "paper" else None for e in entries]
            texts = [f"{pair[0]:.3f} ± {pair[1]:.3f}" if pair else "" for pair in (*known, None)]
            columns.append(Column("published", texts))
    return _ranked(name, caption, _names(study), columns)
