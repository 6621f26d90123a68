"""The outcome of a study's searches."""

from __future__ import annotations

import json
import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.study.columns import RETURN, SEARCH, deciding_metric, search_name
from rllib_delac.study.matches import meet
from rllib_delac.study.plan import Plan, Trial
from rllib_delac.study.ranking import mostly_doubt
from rllib_delac.study.standings import against_all
from rllib_delac.study.store import StudyStore

logger = logging.getLogger(__name__)

EPISODES = 100  # For a pair of candidates.


def choose_settings(plan: Plan, store: StudyStore) -> dict[str, dict[str, Any]]:
    """A choice is stored and never revised, so all the trials that follow a search share it."""
    searches = defaultdict(list)
    for trial in plan.trials:
        name = search_name(trial.facts)
        if trial.facts["phase"] == SEARCH and name not in store.study["chosen"]:
            searches[name].append(trial)
    for name, trials in searches.items():
        records = [store.record(trial.id) for trial in trials]
        best, by_play = (
            best_candidate(records),
            trials[0].facts.get("family") in plan.played_families,
        )
        if not by_play and _lacks_estimates(records):
            by_play = all(len(_teams(own)) == 2 for own in records if own["status"] == "finished")
            instead = "cross-play" if by_play else "measured_regret, which is only a lower bound"
            logger.warning(
                "Some trials of the search for %r have no regret_estimate, since their budget "
                "could not tell. So it goes by %s.",
                name,
                instead,
            )
        elif not by_play:
            _warn_of_doubt(name, records)
        if by_play and (returns := _candidates_returns(store, trials)):
            best = json.loads(max(returns, key=lambda candidate: sum(returns[candidate])))
            store.update(search_play=store.study.get("search_play", {}) | {name: returns})
        store.update(chosen=store.study["chosen"] | {name: best})
    return store.study["chosen"]


def _candidates_returns(store: StudyStore, trials: Sequence[Trial]) -> dict[str, list[float]]:
    """Each team's mean return against all candidates. One with a failed trial does not play."""
    entrants, failed = defaultdict(list), set()
    for trial in trials:
        entrants[candidate := json.dumps(trial.facts["candidate"])].append(trial)
        if store.record(trial.id)["status"] != "finished":
            failed.add(candidate)
        elif not store.policy_file(trial.id).exists():
            raise SetupError(
                f"The search's cross-play needs {store.policy_file(trial.id)}, which is missing. "
                f"Restore it, or delete trials/{trial.id}.json to run that trial again."
            )
    if not (ready := {key: own for key, own in entrants.items() if key not in failed}):
        return {}
    played = meet(store, list(ready.values()), EPISODES)
    return dict(zip(ready, against_all(np.concatenate(played)).tolist()))


def _warn_of_doubt(name: str, records: Sequence[Mapping[str, Any]]) -> None:
    figures = [
        (record["regret_estimate"], record["measured_regret"], record["untrained_measured_regret"])
        for record in records
        if _metric(record) == "regret_estimate"
    ]
    if figures and mostly_doubt(*zip(*figures)):
        logger.warning(
            "The search for %r goes by a regret_estimate that is mostly doubt, so it may choose "
            "a setting that learns nothing. Raise estimate_budget, or with two teams give its "
            "search_games `judge: cross_play`.",
            name,
        )


def best_candidate(records: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """One search's candidate of least mean cost. One with a failed trial comes last."""
    costs = defaultdict[str, float](float)
    by_gain = _lacks_estimates(records)
    for record in records:
        metric = "measured_regret" if by_gain else _metric(record)
        costs[json.dumps(record["candidate"])] += _cost(record, metric)
    return json.loads(min(costs, key=costs.__getitem__))


def _teams(record: Mapping[str, Any]) -> list[str]:
    return [key.removeprefix(RETURN) for key in record if key.startswith(RETURN)]


def _metric(record: Mapping[str, Any]) -> str:
    return deciding_metric(_teams(record))


def _lacks_estimates(records: Sequence[Mapping[str, Any]]) -> bool:
    return any(_metric(own) == "regret_estimate" and own[_metric(own)] is None for own in records)


def _cost(record: Mapping[str, Any], metric: str) -> float:
    if (score := record.get(metric)) is None:
        return math.inf
    return -score if metric.startswith(RETURN) else score
