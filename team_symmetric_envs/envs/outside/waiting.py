"""Agents who wait while others move.

A waiting agent stays in its row, and its mask allows only its last action. So it chooses nothing,
while its value carries on and takes in what it is paid. Its latest observation and that action are
all that it knows, even in an env that shows it nothing until its next turn.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from team_symmetric_envs.envs.actions import WAITING
from team_symmetric_envs.envs.outside.adapters.base import ACTIVE, is_active
from team_symmetric_envs.envs.spec import TeamSpec


class Turns:
    """An agent waits if its info names another as active, or if it is `paused`."""

    def __init__(self, teams: Sequence[TeamSpec]) -> None:
        self._teams = teams
        self._first = [np.tile(team.axes.starts if team.axes else 0, team.size) for team in teams]
        self.paused: set[Any] = set()  # Out of `env.agents`, but said not to have ended.

    def reset(self, live: set[Any], infos: Mapping) -> set[Any]:
        """Gives those who wait."""
        self.actions: Sequence[np.ndarray] = self._first  # Each row's latest index.
        self._rows: list[np.ndarray] = []
        self._waited: set[Any] = set()
        self.paused = set()
        return live & _inactive(infos) if infos else set()

    def step(
        self, acted: set[Any], live: set[Any], ended: Mapping, cut: Mapping, infos: Mapping
    ) -> set[Any]:
        """Gives those who wait next, where the env now lists the agents `live`."""
        if not live:
            self.paused = set()
            return set()
        going = (a for a in acted - live if a in ended or a in self.paused)
        self.paused = {a for a in going if not (ended.get(a) or cut.get(a))}
        return {a for a in live & _inactive(infos) if not ended.get(a)} | self.paused

    def show(self, obs: list[np.ndarray], waiting: set[Any], seeing: set[Any]) -> None:
        """Write the waiting agents' rows into `obs`, which has one row for each agent."""
        for index, (team, rows) in enumerate(zip(self._teams, obs) if waiting else ()):
            if not team.masked:
                continue
            played = self.actions[index].reshape(team.size, -1)
            for k, agent in enumerate(team.agents):
                if agent not in waiting:
                    continue
                if agent not in seeing and self._rows:
                    rows[k] = self._rows[index][k]
                masks = rows[k, -team.num_actions :]
                if agent in self._waited and self._rows:
                    masks[:] = self._rows[index][k, -team.num_actions :]
                else:
                    masks[:] = 0
                    masks[team.nearest(played[k])] = WAITING
        self._rows, self._waited = obs, waiting


def _inactive(infos: Mapping) -> set[Any]:
    """Most infos say nothing of turns, and a call for each agent would slow a large team."""
    told = [a for a, info in infos.items() if isinstance(info, dict) and ACTIVE in info]
    return {agent for agent in told if not is_active(agent, infos[agent])}
