"""Any PettingZoo ParallelEnv, as copies that are stepped one by one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.view import TeamView, episode_seed
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep, stack_observations, stack_steps
from team_symmetric_envs.envs.vector.base import MakeEnv, TeamVectorEnv
from team_symmetric_envs.games.counts import Ints

MAX_COPIES = 16


class PettingZooVectorEnv(TeamVectorEnv):
    """An outside env need not pickle, so it keeps no state for a resumed run."""

    def __init__(self, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> None:
        super().__init__(make_env, spec, num_games)
        self._make_env = make_env
        self._views: dict[int, TeamView] = {}  # Each is made when its game is first played.
        self._latest: dict[int, TimeStep] = {}

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return hasattr(env, "step") and hasattr(env, "reset")

    @classmethod
    def teams(cls, env: Any) -> Sequence[TeamSpec]:
        return TeamView(env).teams

    @classmethod
    def declare(cls, env: Any) -> EnvSpec:
        view, game = TeamView(env), getattr(env, "game", None)
        teams = view.teams
        if list(getattr(game, "num_actions", ())) == [team.num_actions for team in teams]:
            teams = [replace(t, action_names=n) for t, n in zip(teams, env.game.action_names)]
        discount = getattr(game, "discount", None)
        return EnvSpec(cls, tuple(teams), view.state_spec, discount, view.reset(0))

    @classmethod
    def training_games(cls, spec: EnvSpec, wanted: int, batch: int) -> int:
        return min(wanted, MAX_COPIES)

    @classmethod
    def for_play(
        cls, make_env: MakeEnv, spec: EnvSpec, alike: Callable[[int, np.ndarray], bool]
    ) -> TeamVectorEnv:
        return cls(make_env, spec, MAX_COPIES)

    @property
    def discount(self) -> float:
        env = self._view(0).env
        rules = getattr(env, "scenario", None) or getattr(env, "game", None)
        return getattr(rules, "discount", 1.0)

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        for game in games.tolist():
            self._latest[game] = self._view(game).reset(episode_seed(rng))
        return self.observe(games)

    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        views = [self._views[game] for game in games.tolist()]
        actions = zip(*(team.argmax(axis=2) for team in counts))
        # Each stage runs for all the envs in turn, which keeps its code in the processor's cache.
        joints = [view.joint_action(own) for view, own in zip(views, actions)]
        outcomes = [view.env.step(joint) for view, joint in zip(views, joints)]
        steps = [view.read(outcome) for view, outcome in zip(views, outcomes)]
        self._latest.update(zip(games.tolist(), steps))
        return stack_steps(steps)

    def observe(self, games: Ints) -> TimeStep:
        return stack_observations([self._latest[game] for game in games.tolist()])

    def close(self) -> None:
        for view in self._views.values():
            view.close()

    def _view(self, game: int) -> TeamView:
        if game not in self._views:
            self._views[game] = TeamView.of(self._make_env(), self.spec)
        return self._views[game]
