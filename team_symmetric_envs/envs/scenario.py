"""The base class for scenarios: write the rules once, and get the env, sampler and exact model."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from team_symmetric_envs.envs.dynamics import Dynamics, draw
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Ints, cell_counts
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import StochasticTeamGame, check_discount

MAX_STATES = 10_000
MAX_TABULATED = 20_000_000

State = Mapping[str, Ints]
Counts = Sequence[Ints]
Outcome = tuple[Sequence[Any], Mapping[str, Any]]


def parameter(default: float, low: float, high: float, meaning: str) -> Any:
    """A scenario's numeric field, checked against [low, high] when the scenario is made."""
    return field(default=default, metadata={"range": (low, high), "meaning": meaning})


@dataclass(kw_only=True)
class Scenario(Dynamics):
    """A stochastic team game whose state is a few integer variables.

    A subclass is a dataclass. It sets `teams` (each team's action names), `levels` (how many
    levels each state variable has) and `team_sizes`, and writes `play`. Episodes start in a
    uniformly drawn state, and never terminate.
    """

    teams: ClassVar[Mapping[str, Sequence[str]]]
    levels: ClassVar[Mapping[str, int]]
    team_sizes: Sequence[int]
    discount: float = 0.9

    @abstractmethod
    def play(self, state: State, counts: Counts) -> Outcome:
        """One step of B games: each team's (B,) reward, and each variable's next level.

        `state` maps each variable to its (B,) levels, and `counts` has one (B, A_i) array per team.
        A next level is a (B,) array, or a list of `(chance, level)` pairs. It is clipped to the
        variable's range, and a fraction rounds at random: 2.3 is 3 three times in ten, else 2.
        Given state and counts, the variables move independently. Draw no random numbers here.
        """

    def shares(self, counts: Counts) -> list[Floats]:
        """Per team, the fraction that plays each action. Shape (A_i, B), ready to unpack."""
        return [team.T / size for team, size in zip(counts, self.roster.team_sizes)]

    def __post_init__(self) -> None:
        for spec in fields(self):
            if "range" in spec.metadata:
                checks.number(spec.name, getattr(self, spec.name), *spec.metadata["range"])
        self.discount = check_discount(self.discount)
        if not hasattr(self.team_sizes, "__len__") or len(self.team_sizes) != len(self.teams):
            raise GameError(
                f"team_sizes needs one size for each of {', '.join(self.teams)}, "
                f"not {self.team_sizes!r}."
            )
        actions = list(self.teams.values())
        self.roster = Roster(self.team_sizes, list(map(len, actions)), list(self.teams), actions)
        self._shape = [checks.whole_number(f"levels[{k!r}]", n, 1) for k, n in self.levels.items()]
        states = math.prod(self._shape)
        if not self._shape or states > MAX_STATES:
            raise GameError(f"levels needs at least one variable, and at most {MAX_STATES} states.")
        self.initial = np.full(states, 1 / states)
        self.tabulated = self.roster.table_entries(states) <= MAX_TABULATED

    @cached_property
    def observations(self) -> NDArray[np.float32]:  # type: ignore[override]
        """Each variable's level scaled to [0, 1], then each variable's level one-hot."""
        levels = np.unravel_index(np.arange(len(self.initial)), self._shape)
        scaled = [level[:, None] / max(n - 1, 1) for level, n in zip(levels, self._shape)]
        one_hot = [level[:, None] == np.arange(n) for level, n in zip(levels, self._shape)]
        return np.hstack(scaled + one_hot).astype(np.float32)

    def gauges(self, state: int) -> dict[str, tuple[int, int]]:
        levels = np.unravel_index(state, self._shape)
        return {name: (int(at), n - 1) for (name, n), at in zip(self.levels.items(), levels)}

    def step(
        self, states: Ints, counts: Counts, rng: np.random.Generator
    ) -> tuple[Floats, Ints, NDArray[np.bool_]]:
        rewards, moves = self._outcome(states, counts)
        following = np.ravel_multi_index([draw(move, rng) for move in moves], self._shape)
        return rewards, np.asarray(following), np.zeros(len(states), dtype=bool)

    def exact_game(self) -> StochasticTeamGame | None:
        roster, states = self.roster, len(self.initial)
        if not self.tabulated:
            return None
        counts = cell_counts(np.arange(roster.num_cells), roster.team_sizes, roster.num_actions)
        rewards = np.empty((states, roster.num_teams, roster.num_cells))
        transitions = np.empty((states, roster.num_cells, states))
        for state in range(states):
            paid, moves = self._outcome(np.full(roster.num_cells, state), counts)
            joint = np.ones((roster.num_cells, 1))
            for move in moves:
                joint = (joint[:, :, None] * move[:, None, :]).reshape(roster.num_cells, -1)
            rewards[state], transitions[state] = paid.T, joint
        return StochasticTeamGame(
            roster.team_sizes,
            roster.num_actions,
            rewards.reshape(states, roster.num_teams, *roster.table_shape),
            transitions.reshape(states, *roster.table_shape, states),
            self.discount,
            roster.team_names,
            roster.action_names,
            self.initial,
        )

    def _outcome(self, states: Ints, counts: Counts) -> tuple[Floats, list[Floats]]:
        """Rewards (B, m), and each variable's chances over its next levels (B, levels)."""
        state = dict(zip(self.levels, np.unravel_index(states, self._shape)))
        paid, following = self.play(state, counts)
        if len(paid) != len(self.teams) or following.keys() != self.levels.keys():
            raise GameError(
                f"{type(self).__name__}.play must return one reward for each of "
                f"{list(self.teams)}, and a next level for each of {list(self.levels)}."
            )
        rewards = np.empty((len(states), len(paid)))
        for team, reward in enumerate(paid):
            rewards[:, team] = reward
        return rewards, [_chances(k, following[k], n, len(states)) for k, n in self.levels.items()]


def _chances(name: str, following: Any, levels: int, games: int) -> Floats:
    # Levels run down the first axis, which keeps NumPy's inner loops long.
    chances, grid = np.zeros((levels, games)), np.arange(levels)[:, None]
    for chance, level in following if isinstance(following, list) else [(1.0, following)]:
        clipped = np.minimum(np.maximum(level, 0), levels - 1)
        chances += chance * np.maximum(1 - np.abs(grid - clipped), 0)
    if not (chances.min() >= -1e-12 and np.abs(chances.sum(axis=0) - 1).max() <= 1e-9):
        raise GameError(f"The next level of {name!r} is NaN, or its chances do not sum to 1.")
    return chances.T
