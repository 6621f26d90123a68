"""Finding an env's spec: what its adapter declares, and what random play adds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.probe import probe
from team_symmetric_envs.envs.outside.view import GameView, TeamView
from team_symmetric_envs.envs.spec import LAYOUT, EnvSpec
from team_symmetric_envs.envs.timestep import TimeStep, one_hot
from team_symmetric_envs.envs.vector.base import MakeEnv, TeamVectorEnv
from team_symmetric_envs.envs.vector.pettingzoo import PettingZooVectorEnv
from team_symmetric_envs.envs.vector.registry import Kinds, kind_of
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Ints

_ONLY = np.zeros(1, dtype=np.int64)


def vector_env(make_env: MakeEnv, num_games: int) -> TeamVectorEnv:
    """`num_games` copies of the env that `make_env()` returns, as training steps them."""
    spec = describe(make_env())
    spec = replace(spec, by_counts=spec.built_in)
    return spec.kind.for_training(make_env, spec, checks.whole_number("num_games", num_games, 1))


def describe(env: Any, layout: int = LAYOUT, kinds: Kinds = ()) -> EnvSpec:
    """`env` is played, and then closed. `kinds` are tried before the registered ones."""
    if (kind := kind_of(env, kinds)) is None:
        raise GameError(f"Expected a PettingZoo env, not {type(env).__name__}.")
    spec = replace(kind.declare(env), layout=layout)
    if layout == 1 and kind is PettingZooVectorEnv:
        teams = zip(spec.teams, TeamView(env).showed_mask)
        spec = replace(spec, teams=tuple(replace(team, masked=shown) for team, shown in teams))
    view = game_view(env, spec)
    if not spec.built_in:
        spec = probe(view, spec, range(len(spec.teams)))
    start = view.reset(0)
    view.close()
    return replace(spec, start=start if spec.state else replace(start, state=start.state[:0]))


def as_met_by(teams: Sequence[int], make_env: MakeEnv, spec: EnvSpec) -> EnvSpec:
    """The spec of these teams alone. What the others are paid or see does not count against it."""
    if len(teams) == len(spec.teams):
        return spec
    if spec.built_in or spec.layout < 4 or spec.small_game:
        return spec.of_teams(teams, spec.traits)
    view = game_view(make_env(), spec)
    traits = probe(view, spec, teams).traits
    view.close()
    return spec.of_teams(teams, traits)


def game_view(env: Any, spec: EnvSpec) -> GameView:
    """One game, agent by agent."""
    if spec.built_in or spec.kind is PettingZooVectorEnv:
        return TeamView.of(env, spec)
    return _OneGame(env, spec.kind(lambda: env, spec, 1))


class _OneGame:
    """A `GameView` of any TeamVectorEnv that has a row for each agent."""

    def __init__(self, env: Any, games: TeamVectorEnv) -> None:
        self.env, self._games, self.teams = env, games, list(games.spec.teams)
        self.agents = [agent for team in self.teams for agent in team.agents]
        self.infos: dict[Any, Any] = {}

    def reset(self, seed: int | None = None) -> TimeStep:
        self._rng = np.random.default_rng(seed)
        return self._first(self._games.reset(_ONLY, self._rng), "reset")

    def step(self, actions: Sequence[Ints]) -> TimeStep:
        teams = zip(actions, self.teams, self._present)
        counts = [one_hot(a[None], team.num_actions) * here[:, None] for a, team, here in teams]
        step = self._games.step(_ONLY, counts, self._rng)
        if step.team_rewards is None:
            raise self._fault("step", "has no rewards. Add them with TimeStep.with_outcome")
        return replace(
            self._first(step, "step"),
            team_rewards=step.team_rewards[0],
            terminated=step.terminated[0],
            truncated=step.truncated[0],
            rewards=[team[0] for team in step.rewards],
            ended=[team[0] for team in step.ended],
        )

    def close(self) -> None:
        self._games.close()

    def _first(self, step: TimeStep, method: str) -> TimeStep:
        wanted = [(1, team.size, team.width) for team in self.teams]
        if (found := [obs.shape for obs in step.obs]) != wanted:
            raise self._fault(method, f"has obs of shapes {found}, but its teams need {wanted}")
        self._present = [team[0] > 0 for team in step.agents]
        return TimeStep(step.state[0].copy(), [obs[0].copy() for obs in step.obs], self._present)

    def _fault(self, method: str, fault: str) -> GameError:
        return GameError(f"The TimeStep of {type(self._games).__name__}.{method} {fault}.")
