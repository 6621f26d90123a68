"""Cross-play among a study's trained policies, on two-team envs with no model."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rllib_delac.errors import TrainingError
from rllib_delac.evaluation.play.cross_play import profile_returns
from rllib_delac.evaluation.play.episodes import mean_and_error
from rllib_delac.progress import progress_bar
from rllib_delac.sampling.fitting import actors_for, resolution_for
from rllib_delac.sampling.info import describe
from rllib_delac.study.columns import SCORE
from rllib_delac.study.plan import Plan, Trial
from rllib_delac.study.standings import against_all
from rllib_delac.study.store import StudyStore
from team_symmetric_envs import GameError, load_policy
from team_symmetric_envs.games.counts import Floats

logger = logging.getLogger(__name__)

EPISODES, FEWEST_EPISODES = 200, 20  # For a pair of algorithms in all, and for each of its seeds.


def play_matches(plan: Plan, store: StudyStore) -> None:
    """Bring each table up to date. It has the algorithms whose trials there have all finished."""
    for games in plan.games:
        if len(games.get("teams", ())) != 2:
            continue
        label = games["label"]
        tables = store.study.get("cross_play", {})
        entrants = defaultdict(list)
        for trial in plan.trials:
            if (trial.facts["games"], trial.facts["phase"]) == (label, SCORE):
                entrants[trial.facts["algorithm"]].append(trial)
        ready = {
            algorithm: trials
            for algorithm, trials in entrants.items()
            if all(store.record(trial.id)["status"] == "finished" for trial in trials)
        }
        basis = [trial.id for trials in ready.values() for trial in trials]
        if not basis or tables.get(label, {}).get("trials") == basis:
            continue
        try:
            store.update(cross_play=tables | {label: _table(store, ready) | {"trials": basis}})
        except (GameError, TrainingError) as error:
            logger.warning("There is no new cross-play table for %r. %s", label, error)


def _table(store: StudyStore, entrants: Mapping[str, Sequence[Trial]]) -> dict[str, Any]:
    played = meet(store, list(entrants.values()), EPISODES)
    returns, errors = (x.tolist() for x in mean_and_error(np.concatenate(played)))
    return {
        "labels": list(entrants),
        "returns": returns,
        "errors": errors,
        "episodes": sum(map(len, played)),
        "against_all": [against_all(meeting).tolist() for meeting in played],
    }


def meet(store: StudyStore, entrants: Sequence[Sequence[Trial]], episodes: int) -> list[Floats]:
    """Policies meet those of the same game and training seed, and meetings share the episodes.

    Each meeting's returns have shape (episodes, entrants, entrants, 2).
    """
    meetings, played = list(zip(*entrants)), []
    episodes = max(FEWEST_EPISODES, episodes // len(meetings))
    with progress_bar("cross-play", len(meetings)) as update:
        for seed, trials in enumerate(meetings):
            policies = [load_policy(store.policy_file(trial.id)) for trial in trials]
            source, params = trials[0].source, trials[0].facts["params"]
            info = describe(source, params, resolution=resolution_for(policies))
            actors = [actors_for(policy, info) for policy in policies]
            played.append(profile_returns(info, actors, episodes, seed))
            update(len(played), "seeds")
    return played
