"""What recurrent actors carry from step to step, in every kind of play."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rllib_delac.data.histories import extended
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.games.counts import Ints
from team_symmetric_envs.policies.networks import Network


class Memory(Protocol):
    """How the rows of one team remember."""

    @property
    def blank(self) -> np.ndarray:
        """One row's state before it has seen anything. It is all zeros. Shape (k,)."""

    def remember(
        self, step: TimeStep, team: int, rows: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        """The states (N, k) of the N chosen `rows` (B, R), once they have seen this step."""


class LSTMMemory(NamedTuple):
    network: Network

    @property
    def blank(self) -> np.ndarray:
        return np.zeros(self.network.state_width, np.float32)

    def remember(
        self, step: TimeStep, team: int, rows: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        return self.network.remember(step.obs[team][rows], before)


class HistoryKeys:
    """Names each row's history, so that a Learner can join a batch's steps to earlier ones."""

    blank = np.zeros(3, np.int64)

    def remember(
        self, step: TimeStep, team: int, rows: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        return extended(before, step.obs[team][rows])


def memory_of(actor: Any) -> Memory | None:
    return getattr(actor, "memory", None)


class Memories:
    """Every row's state in some games. A row reads only the steps in which it is to move."""

    def __init__(self, spec: EnvSpec, games: int) -> None:
        self._teams, self._games = spec.teams, games
        self.held: dict[int, np.ndarray] = {}  # By team. Shape (G, R, k).

    def read(self, memories: Sequence[Memory | None], games: Ints, step: TimeStep) -> list[Any]:
        """Each team's states (B, R, k) after this step, or None for one with no memory."""
        for team, memory in enumerate(memories):
            if memory is None:
                continue
            held, blank = self.held.get(team), memory.blank
            # A restored run may face another opponent than the one whose memory it stored.
            if held is None or (held.shape[2:], held.dtype) != (blank.shape, blank.dtype):
                self.held[team] = np.tile(blank, (self._games, step.obs[team].shape[1], 1))
            rows = self._teams[team].reading(step.obs[team], step.agents[team])
            own = self.held[team][games]
            if rows.any():
                own[rows] = memory.remember(step, team, rows, own[rows])
                self.held[team][games] = own
        return [memory and self.held[team][games] for team, memory in enumerate(memories)]

    def forget(self, games: Ints, after: TimeStep, over: np.ndarray) -> None:
        """For the agents who left on the way to `after`, and the games that are `over`."""
        for team, held in self.held.items():
            game, row = np.nonzero(after.ended[team] | (after.agents[team] == 0) | over[:, None])
            held[games[game], row] = 0

    def get_state(self, name: str) -> dict[str, np.ndarray]:
        """A user's players are no plain data, so they start afresh."""
        return {f"{name}{team}": x.copy() for team, x in self.held.items() if x.dtype != object}

    def set_state(self, name: str, state: Mapping[str, np.ndarray]) -> None:
        teams = (team for team in range(len(self._teams)) if f"{name}{team}" in state)
        self.held = {team: state[f"{name}{team}"].copy() for team in teams}
