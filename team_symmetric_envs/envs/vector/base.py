"""The interface through which training, scoring, `exploit` and `cross_play` step every env."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from team_symmetric_envs.envs.outside.conversion import as_parallel
from team_symmetric_envs.envs.outside.observations import spec_of
from team_symmetric_envs.envs.outside.teams import own_game, own_teams, with_teams
from team_symmetric_envs.envs.outside.view import GameView, TeamView
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.envs.vector.one_game import OneGame
from team_symmetric_envs.games.counts import Ints
from team_symmetric_envs.games.payoffs import POOLINGS
from team_symmetric_envs.games.tables import pooled

MakeEnv = Callable[[], Any]
# Play holds at most this many games at once, and about this many bytes of their steps.
MAX_PLAYED, _PLAYED_BYTES = 4096, 2**23


class TeamVectorEnv(ABC):
    """`num_games` copies of one env, stepped as arrays. Methods take the games' numbers (B,).

    A subclass writes the abstract methods. Its teams have a row for each agent. Only our own envs
    put many agents in a row, which is why their cost does not grow with the teams.
    """

    # What every agent sees in each state, where those are few. Shape (S, d).
    observation_table: np.ndarray | None = None
    # Training cuts first episodes at this many different times, so that a batch has some of each.
    staggered_over = 1

    def __init__(self, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> None:
        self.spec, self.num_games = spec, num_games

    @classmethod
    @abstractmethod
    def accepts(cls, env: Any) -> bool:
        """Whether it can step this object, which a source's function returned."""

    @classmethod
    @abstractmethod
    def teams(cls, env: Any) -> Sequence[TeamSpec]:
        """The env's teams, in order."""

    @abstractmethod
    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        """Start new episodes in these games. All randomness must come from `rng`."""

    @abstractmethod
    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        """`counts` (B, R, A_i) has the agents of each row who play each action.

        A game that ends stays as it is until `reset`.
        """

    @abstractmethod
    def observe(self, games: Ints) -> TimeStep:
        """The games as they stand."""

    @classmethod
    def declare(cls, env: Any) -> EnvSpec:
        """The spec as far as the env states it. `describe` finds the rest by playing."""
        space: spaces.Space | None = getattr(env, "state_space", None)
        state = None if space is None else spec_of(space)
        return EnvSpec(cls, tuple(cls.teams(env)), state, None, TimeStep(np.zeros(0), [], []))

    @classmethod
    def with_teams(cls, env: Any, rewards: str | None) -> Any:
        """`env` with its own teams or else the usual ones, and with `rewards` pooled if asked."""
        env = as_parallel(env)
        if (teams := own_teams(env)) is not None and rewards is None:
            return env
        game = own_game(env)
        if game and rewards in POOLINGS:
            game = pooled(game, rewards) if game.own_payoffs or rewards == "mean" else None
        return with_teams(env, teams, game, rewards)

    @classmethod
    def at_resolution(cls, env: Any, spec: EnvSpec) -> EnvSpec:
        """A declared spec, with the bins that its `resolution` asks for."""
        teams = tuple(team.with_bins(spec.resolution.action_bins) for team in spec.teams)
        return replace(spec, teams=teams)

    @classmethod
    def with_copies_checked(cls, make_env: MakeEnv, spec: EnvSpec) -> EnvSpec:
        """`spec`, with what it shows to run several of the env side by side."""
        return spec

    @classmethod
    def game_view(cls, env: Any, spec: EnvSpec) -> GameView:
        """One game, agent by agent."""
        return TeamView.of(env, spec) if spec.built_in else OneGame(env, cls(lambda: env, spec, 1))

    @classmethod
    def training_games(cls, spec: EnvSpec, wanted: int, batch: int) -> int:
        """How many to step at once, where the settings ask for `wanted` and `batch` steps."""
        return wanted

    @classmethod
    def for_training(cls, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> TeamVectorEnv:
        return cls(make_env, spec, num_games)

    @classmethod
    def for_play(
        cls, make_env: MakeEnv, spec: EnvSpec, alike: Callable[[int, np.ndarray], bool]
    ) -> TeamVectorEnv:
        """For paired episodes, in which any one agent may deviate.

        `alike(team, observations)` says whether its agents all answer those (S, d) alike.
        """
        return cls(make_env, spec, playable_games(spec.step_bytes))

    @property
    def discount(self) -> float:
        """The env's own, or 1 if it has none."""
        return 1.0 if self.spec.discount is None else self.spec.discount

    def get_state(self) -> dict[str, np.ndarray]:
        """The arrays that let a resumed run go on in mid-episode. With none, it starts anew."""
        return {}

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        vars(self).update({name: state[name].copy() for name in self.get_state()})

    def close(self) -> None:  # noqa: B027
        """Let go of the env."""


def playable_games(step_bytes: int) -> int:
    return max(1, min(MAX_PLAYED, _PLAYED_BYTES // step_bytes))
