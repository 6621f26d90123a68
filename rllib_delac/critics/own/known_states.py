"""The latest distinct states of a run, each with its stage game's answer so far."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rllib_delac.data.keys import observation_keys
from rllib_delac.data.state import Stateful
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.equilibria.sampled.extragradient import FIRST_STEP
from team_symmetric_envs.games.counts import Floats, Ints

MAX_STATES = 1024


class KnownStates(Stateful):
    """`strategies` and `iterates` have shape (S, N), with the teams side by side."""

    SAVED = ("obs", "strategies", "iterates", "steps", "turns")

    def __init__(self, spec: EnvSpec) -> None:
        self.obs = [np.zeros((0, team.width), np.float32) for team in spec.teams]
        self.strategies = self.iterates = np.zeros((0, sum(spec.roster.num_actions)))
        self.steps = np.zeros((0, 1))  # Extragradient's.
        self.turns = np.zeros(0, np.int64)  # When each was last solved, or 0.

    def add(self, obs: Sequence[np.ndarray], policy: Callable[[list[np.ndarray]], Floats]) -> None:
        """`obs` has each team's observations (B, d). A new state starts from the policy."""
        keys, first = np.unique(observation_keys(np.hstack(obs)), return_index=True)
        new = np.sort(first[~np.isin(keys, observation_keys(np.hstack(self.obs)))])
        if not len(new):
            return
        start = policy(seen := [own[new] for own in obs])
        self.obs = list(map(_latest, self.obs, seen))
        self.strategies, self.iterates = (
            _latest(self.strategies, start),
            _latest(self.iterates, start),
        )
        self.steps = _latest(self.steps, np.full((len(new), 1), FIRST_STEP))
        self.turns = _latest(self.turns, np.zeros(len(new), np.int64))

    def next_turn(self, count: int) -> Ints:
        """The states that have waited longest to be solved."""
        states = np.argsort(self.turns, kind="stable")[: max(count, 1)]
        self.turns[states] = self.turns.max() + 1
        return states


def _latest(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.concatenate([old, new])[-MAX_STATES:]
