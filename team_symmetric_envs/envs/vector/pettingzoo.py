"""Any env that is or becomes a ParallelEnv, as copies that are stepped one by one."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.conversion import is_env
from team_symmetric_envs.envs.outside.copies import compare_copies
from team_symmetric_envs.envs.outside.frames import shrunk
from team_symmetric_envs.envs.outside.teams import own_game
from team_symmetric_envs.envs.outside.view import TeamView, episode_seeds
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.scenario import Scenario
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep, stack_observations, stack_steps
from team_symmetric_envs.envs.vector.base import MakeEnv, TeamVectorEnv
from team_symmetric_envs.games.counts import Ints

logger = logging.getLogger(__name__)

MAX_COPIES = 16
LONGEST_REPLAYED = 2000


class PettingZooVectorEnv(TeamVectorEnv):
    """An outside env need not pickle, so a resumed run replays each episode's seed and actions."""

    def __init__(self, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> None:
        super().__init__(make_env, spec, num_games)
        self._make_env = make_env
        self._views: dict[int, TeamView] = {}  # Each is made when its game is first played.
        self._latest: dict[int, TimeStep] = {}
        self._seeds = np.zeros(num_games, np.int64)
        self._played: list[list[Sequence[np.ndarray]]] = [[] for _ in range(num_games)]

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return is_env(env)

    @classmethod
    def teams(cls, env: Any) -> Sequence[TeamSpec]:
        return TeamView(env).teams

    @classmethod
    def declare(cls, env: Any) -> EnvSpec:
        view, game = TeamView(env), own_game(env)
        teams = view.teams
        if game and list(game.num_actions) == [team.num_actions for team in teams]:
            teams = [replace(t, action_names=n) for t, n in zip(teams, game.action_names)]
        discount = getattr(game, "discount", None)
        return EnvSpec(cls, tuple(teams), view.state_spec, discount, view.reset(0))

    @classmethod
    def at_resolution(cls, env: Any, spec: EnvSpec) -> EnvSpec:
        """Its frames are also shrunk. An older layout keeps what it began with."""
        pixels = spec.resolution.frame_pixels if spec.layout > 4 else None
        teams = [replace(t, observation=shrunk(t.observation, pixels)) for t in spec.teams]
        if spec.layout == 1:
            teams = [replace(t, masked=shown) for t, shown in zip(teams, TeamView(env).showed_mask)]
        spec = replace(spec, teams=tuple(teams), state=spec.state and shrunk(spec.state, pixels))
        return super().at_resolution(env, spec)

    @classmethod
    def with_copies_checked(cls, make_env: MakeEnv, spec: EnvSpec) -> EnvSpec:
        reason, repeats = compare_copies(lambda: cls.game_view(make_env(), spec))
        if reason:
            logger.warning("This env runs as one copy at a time, since %s.", reason)
        return replace(spec, traits=replace(spec.traits, one_copy=reason, follows_seed=repeats))

    @classmethod
    def game_view(cls, env: Any, spec: EnvSpec) -> TeamView:
        return TeamView.of(env, spec)

    @classmethod
    def training_games(cls, spec: EnvSpec, wanted: int, batch: int) -> int:
        return 1 if spec.traits.one_copy else min(wanted, MAX_COPIES)

    @classmethod
    def for_play(
        cls, make_env: MakeEnv, spec: EnvSpec, alike: Callable[[int, np.ndarray], bool]
    ) -> TeamVectorEnv:
        return cls(make_env, spec, cls.training_games(spec, MAX_COPIES, 0))

    @property
    def discount(self) -> float:
        env = self._view(0).env
        scenario = getattr(env, "scenario", None)
        ours = isinstance(scenario, Scenario | OwnStateScenario)
        return getattr(scenario if ours else own_game(env), "discount", 1.0)

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        for game, seed in zip(games.tolist(), episode_seeds(rng, len(games))):
            self._begin(game, seed)
        return self.observe(games)

    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        views = [self._views[game] for game in games.tolist()]
        actions = list(zip(*(team.indices(own) for team, own in zip(self.spec.teams, counts))))
        for game, own in zip(games.tolist(), actions):
            if len(self._played[game]) <= LONGEST_REPLAYED:
                self._played[game].append(own)
        # Each stage runs for all the envs in turn, which keeps its code in the processor's cache.
        joints = [view.joint_action(own) for view, own in zip(views, actions)]
        outcomes = [view.env.step(joint) for view, joint in zip(views, joints)]
        steps = [view.read(outcome) for view, outcome in zip(views, outcomes)]
        self._latest.update(zip(games.tolist(), steps))
        return stack_steps(steps)

    def observe(self, games: Ints) -> TimeStep:
        return stack_observations([self._latest[game] for game in games.tolist()])

    def get_state(self) -> dict[str, np.ndarray]:
        if not self.spec.traits.follows_seed or self.spec.traits.one_copy:
            return {}
        played = np.fromiter(map(list, self._played), object, self.num_games)
        rows = np.repeat(self.spec.roster.num_actions, self.spec.roster.team_sizes)
        return {"seeds": self._seeds.copy(), "played": played, "num_actions": rows}

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        """An episode that is very long, or that the env does not repeat, starts again."""
        same = np.array_equal(state["num_actions"], self.get_state()["num_actions"])
        for game, (seed, played) in enumerate(zip(state["seeds"].tolist(), state["played"])):
            self._begin(game, seed)
            if not (same and len(played) <= LONGEST_REPLAYED and self._replayed(game, played)):
                self._begin(game, seed)

    def _begin(self, game: int, seed: int) -> None:
        self._latest[game] = self._view(game).reset(seed)
        self._seeds[game], self._played[game] = seed, []

    def _replayed(self, game: int, played: Sequence[Sequence[np.ndarray]]) -> bool:
        for actions in played:
            for team, obs, own in zip(self.spec.teams, self._latest[game].obs, actions):
                if not (team.axes or team.allowed(obs)[np.arange(len(own)), own].all()):
                    return False
            self._latest[game] = self._views[game].step(actions)
            if self._latest[game].done:
                return False
        self._played[game] = list(played)
        return True

    def close(self) -> None:
        while self._views:
            self._views.popitem()[1].close()

    def _view(self, game: int) -> TeamView:
        if game not in self._views:
            self._views[game] = TeamView.of(self._make_env(), self.spec)
        return self._views[game]
