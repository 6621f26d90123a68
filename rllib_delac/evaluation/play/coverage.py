"""What a responder's episodes showed it, which limits what its gain can mean."""

from __future__ import annotations

import numpy as np

from rllib_delac.data.keys import observation_keys
from rllib_delac.evaluation.play.episodes import Record

FEWEST_REWARDED = 10
MAX_OBSERVATIONS, VISITS = 64, 16


class Coverage:
    """Of one team's lone deviator, while it explores."""

    def __init__(self, team: int) -> None:
        self._team, self._returns, self._keys = team, list[float](), set[int]()
        self._steps = 0

    def add(self, record: Record) -> None:
        self._returns += np.bincount(record.episode, record.paid(self._team)).tolist()
        self._steps += len(record)
        if len(self._keys) <= MAX_OBSERVATIONS:
            seen = record.obs[self._team][record.deviated[self._team]]
            self._keys.update(observation_keys(seen).tolist() if len(seen) else ())

    @property
    def met_rewards(self) -> bool:
        """Whether enough returns differed from the usual one to learn anything from."""
        unusual = np.count_nonzero(np.array(self._returns) != np.median(self._returns))
        return bool(unusual >= min(FEWEST_REWARDED, len(self._returns) / 4))

    def tabular(self, actions: int = 1) -> bool:
        """Whether observations are few, and were met often for each of so many actions."""
        return len(self._keys) <= min(MAX_OBSERVATIONS, self._steps / VISITS / actions)

    @property
    def thorough(self) -> bool:
        """Whether no gain needs a long search: episodes are one step, or observations are few."""
        return self.tabular() or self._steps == len(self._returns)

    @property
    def extremes(self) -> list[float]:
        return [min(self._returns), max(self._returns)]
