"""The batched interface behind every env, the array sampler and the exact models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from team_symmetric_envs.games.counts import Floats, Ints, cell_index
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import Game, TeamGame, pooled


def draw(probs: Floats, rng: np.random.Generator) -> Ints:
    """One index from each row of probabilities. Shape (..., K) -> (...)."""
    running = probs.cumsum(axis=-1)
    return (running <= rng.random((*probs.shape[:-1], 1)) * running[..., -1:]).sum(axis=-1)


class Dynamics(ABC):
    """Rules over B games at once. States are numbers from 0, and counts are (B, A_i) per team."""

    roster: Roster
    discount: float
    observations: NDArray[np.float32]  # (S, d): what every agent sees in each state.
    initial: Floats  # (S,)
    one_shot = False
    tabulated = True  # Whether `exact_game` returns a game.
    # Underscores keep clear of the names in a user's Scenario.
    _own_payoffs = False  # Whether a reward depends on the agent's own action.

    @abstractmethod
    def step(
        self, states: Ints, counts: Sequence[Ints], rng: np.random.Generator
    ) -> tuple[Floats, Ints, NDArray[np.bool_]]:
        """Rewards (B, m), next states (B,), and whether each game has ended (B,).

        With own payoffs, rewards have a last axis for the action.
        """

    @abstractmethod
    def exact_game(self) -> Game | None:
        """The same rules as a table, or None where that would be too large."""

    @abstractmethod
    def _pooled(self, how: str) -> Dynamics:
        """The same rules, with teammates all paid the "mean" or "sum" of their own payoffs."""

    def reset(self, games: int, rng: np.random.Generator) -> Ints:
        running = self.initial.cumsum()
        return running.searchsorted(rng.random(games) * running[-1], side="right")

    def gauges(self, state: int) -> dict[str, tuple[int, int]]:
        """What a picture of this state shows: each variable's level and its highest level."""
        return {"state": (state, len(self.initial) - 1)} if len(self.initial) > 1 else {}

    def state_labels(self) -> list[str]:
        return [
            ", ".join(f"{name} {level}" for name, (level, _) in self.gauges(state).items())
            for state in range(len(self.initial))
        ]


class TableDynamics(Dynamics):
    """A game's own tables. Observations are one-hot, and a one-shot game ends after one step."""

    def __init__(self, game: Game) -> None:
        self.roster = self._game = game
        if isinstance(game, TeamGame):
            self.discount, self.initial, self._terminal = 0.0, np.ones(1), np.ones(1, dtype=bool)
            self.one_shot, rewards = True, game.payoffs
        else:
            self.discount, self.initial, self._terminal = game.discount, game.initial, game.terminal
            rewards = game.rewards
        self._shape: tuple[int, ...] = (len(self.initial), game.num_teams, game.num_cells)
        self._rewards, self._own_payoffs = rewards, game.own_payoffs
        self._shape += rewards.shape[-1:] * self._own_payoffs
        self.observations = np.eye(len(self.initial), dtype=np.float32)

    def step(
        self, states: Ints, counts: Sequence[Ints], rng: np.random.Generator
    ) -> tuple[Floats, Ints, NDArray[np.bool_]]:
        cells = cell_index(counts, self.roster.team_sizes)
        rewards = self._rewards.reshape(self._shape)[states, :, cells]
        if not isinstance(self._game, TeamGame):
            moves = self._game.transitions.reshape(self._shape[0], -1, self._shape[0])
            states = draw(moves[states, cells], rng)
        return rewards, states, self._terminal[states]

    def exact_game(self) -> Game:
        return self._game

    def _pooled(self, how: str) -> Dynamics:
        return TableDynamics(pooled(self._game, how))
