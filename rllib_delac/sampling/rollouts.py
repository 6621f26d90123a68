"""Stepping many games at once: as arrays for our envs, and one by one for any other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.exploration import Exploration
from rllib_delac.sampling.outside_steps import as_transitions, by_team
from rllib_delac.sampling.players import line_up
from rllib_delac.sampling.transitions import Transitions, concatenate
from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.view import Sight
from team_symmetric_envs.policies.networks import Network

MAX_OUTSIDE_ENVS = 16
WHOLE_EVERY = 8  # One game in this many is never reset early, so that there are returns to report.


class Rollouts(ABC):
    def __init__(self, info: EnvInfo, games: int) -> None:
        self.info, self.games = info, games
        self.returns = np.zeros((games, info.roster.num_teams))
        self.ages = np.zeros(games, dtype=np.int64)
        self._ended: list[np.ndarray] = []

    @property
    def episodes(self) -> np.ndarray:
        """Those that ended in the latest call: each team's return, then the length. (E, m + 1)."""
        return np.concatenate([np.zeros((0, self.returns.shape[1] + 1)), *self._ended])

    def sample(
        self,
        networks: Sequence[Network],
        steps: int,
        exploration: Exploration,
        rng: np.random.Generator,
        whole_episodes: bool = False,
    ) -> Transitions:
        """`steps` steps. With `whole_episodes`, more: every episode that has begun is finished."""
        self._prepare(networks, rng)
        self._ended = []
        if whole_episodes:
            exploration = replace(exploration, restarts=0.0)
            self._finish_all_episodes()
        rounds, played, taken = [], [], 0
        games = np.arange(min(self.games, steps))
        while len(games):
            step = self._advance(games, exploration, rng)
            rounds.append(step)
            played.append(games)
            taken += len(games)
            if whole_episodes:
                games = games if taken < steps else games[~step.done]
            else:
                games = games[: steps - taken]
        batch, game = concatenate(rounds), np.concatenate(played)
        if len(rounds) > 1:
            order = np.argsort(game, kind="stable")
            batch, game = batch[order], game[order]
        batch.last = batch.last | np.append(game[1:] != game[:-1], True)
        return batch

    def whole_episodes(
        self, networks: Sequence[Network], steps: int, longest: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The `episodes` that begin within `steps`. No step is kept.

        An episode is finished once begun, since dropping it would favour short ones. Play stops
        at an episode of `longest` steps, and then nothing is returned.
        """
        self._prepare(networks, rng)
        games, self._ended, taken = np.arange(min(self.games, steps)), [], 0
        while len(games):
            step = self._advance(games, Exploration(), rng)
            taken += len(games)
            if self.ages.max() >= longest:
                return self.episodes[:0]
            if taken >= steps:
                # Where no episode has ended yet, they are long, and one of them will do.
                games = games[~step.done] if self._ended else games[:1]
        return self.episodes

    def next_episodes(
        self, networks: Sequence[Network], count: int, longest: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The same for `count` episodes."""
        self._prepare(networks, rng)
        self._finish_all_episodes()
        self._ended = []
        for begun in range(0, count, self.games):
            games = np.arange(min(self.games, count - begun))
            while len(games):
                games = games[~self._advance(games, Exploration(), rng).done]
                if self.ages.max() >= longest:
                    return self.episodes[:0]
        return self.episodes

    def _advance(
        self, games: np.ndarray, exploration: Exploration, rng: np.random.Generator
    ) -> Transitions:
        step = self._step(games, exploration, rng)
        step.returns = self.returns.take(games, axis=0) + step.team_rewards
        self.returns[games] = step.returns * ~step.last[:, None]
        ages = self.ages[games] + 1
        self.ages[games] = ages * ~step.last
        if step.done.any():
            self._ended.append(np.column_stack([step.returns, ages]).compress(step.done, axis=0))
        return step

    def _finish_all_episodes(self) -> None:  # noqa: B027
        """Give up any plan to cut an episode short."""

    @abstractmethod
    def _prepare(self, networks: Sequence[Network], rng: np.random.Generator) -> None:
        """Take up the policy, and start the games if they have not begun."""

    @abstractmethod
    def _step(
        self, games: np.ndarray, exploration: Exploration, rng: np.random.Generator
    ) -> Transitions:
        """One step of these games, restarting those that end. The caller fills in the rest."""

    @abstractmethod
    def get_state(self) -> dict[str, Any]:
        """The attributes that let a resumed run go on in mid-episode."""

    @abstractmethod
    def close(self) -> None: ...


class ArrayRollouts(Rollouts):
    """Draws each team's counts directly, so no work is done per agent."""

    def __init__(self, info: EnvInfo, games: int, batch: int) -> None:
        self._env = info.make_env()
        one_step = self._env.max_cycles == 1 or self._env.dynamics.one_shot
        super().__init__(info, batch if one_step else games)
        self.states = np.zeros(0, dtype=np.int64)
        self.cycles = np.zeros(self.games, dtype=np.int64)

    def _prepare(self, networks: Sequence[Network], rng: np.random.Generator) -> None:
        seen = self._env.dynamics.observations
        self._strategies = [player.by_agent(seen) for player in line_up(self.info, networks)]
        if len(self.states) == 0:
            self.states = self._env.dynamics.reset(self.games, rng)

    def _step(
        self, games: np.ndarray, exploration: Exploration, rng: np.random.Generator
    ) -> Transitions:
        env, states = self._env, self.states[games]
        counts = []
        for team, (size, table) in enumerate(zip(self.info.roster.team_sizes, self._strategies)):
            own = exploration.of_team(team in self.info.frozen)
            chances = own.behaviour(table.take(states, axis=0), None, rng)
            rows = rng.multinomial(size // table.shape[1], chances)
            counts.append(rows[:, 0] if table.shape[1] == 1 else rows.sum(axis=1))
        rewards, following, terminated = env.step_batch(states, counts, rng)
        before, after = (env.dynamics.observations.take(s, axis=0) for s in (states, following))
        self.states[games] = following
        self.cycles[games] += 1
        last = done = terminated | (self.cycles[games] >= env.max_cycles)
        if exploration.restarts and self.info.levels:
            unlucky = rng.random(len(games)) < exploration.restarts
            last = done | (unlucky & (games % WHOLE_EVERY > 0))
        if last.any():
            self.states[games[last]] = env.dynamics.reset(int(last.sum()), rng)
            self.cycles[games[last]] = 0
        teams = range(len(counts))
        return Transitions(
            state=before,
            new_state=after,
            terminated=terminated,
            done=done,
            last=last,
            team_rewards=rewards,
            returns=rewards,
            obs=[before[:, None] for _ in teams],
            new_obs=[after[:, None] for _ in teams],
            counts=[team[:, None] for team in counts],
            new_crowd=[size * ~terminated[:, None] for size in self.info.roster.team_sizes],
            ended=[terminated[:, None] for _ in teams],
            rewards=[rewards[:, team, None] for team in teams],
        )

    def get_state(self) -> dict[str, Any]:
        return {
            name: getattr(self, name).copy() for name in ("states", "cycles", "returns", "ages")
        }

    def close(self) -> None:
        self._env.close()


class EnvRollouts(Rollouts):
    """Calls an outside env's own `step`, and skips RLlib's episode objects."""

    def __init__(self, info: EnvInfo, games: int) -> None:
        super().__init__(info, min(games, MAX_OUTSIDE_ENVS))
        self._views = [info.make_view() for _ in range(self.games)]
        self._sights: list[Sight] = []

    def _prepare(self, networks: Sequence[Network], rng: np.random.Generator) -> None:
        self._players = line_up(self.info, networks)
        self._sights = self._sights or [view.reset(episode_seed(rng)) for view in self._views]

    def _step(
        self, games: np.ndarray, exploration: Exploration, rng: np.random.Generator
    ) -> Transitions:
        before = [self._sights[game] for game in games]
        obs, actions = by_team(sight.observations for sight in before), []
        present = by_team(sight.present for sight in before)
        for team, (player, seen) in enumerate(zip(self._players, obs)):
            own, masks = exploration.of_team(team in self.info.frozen), self.info.masks(team, seen)
            actions.append(draw(own.behaviour(player(seen, present[team]), masks, rng, seen), rng))
        # Each stage runs for all the envs in turn, which keeps its code in the processor's cache.
        views = [self._views[game] for game in games]
        joints = [view.joint_action(own) for view, own in zip(views, zip(*actions))]
        outcomes = [view.env.step(joint) for view, joint in zip(views, joints)]
        steps = [view.read(outcome) for view, outcome in zip(views, outcomes)]
        for game, step in zip(games, steps):
            over = step.terminated or step.truncated
            self._sights[game] = self._views[game].reset(episode_seed(rng)) if over else step.sight
        new_obs = by_team(step.sight.observations for step in steps)
        return as_transitions(self.info, before, obs, present, actions, steps, new_obs)

    def get_state(self) -> dict[str, Any]:
        return {}  # An outside env need not pickle, so a resumed run starts new episodes.

    def close(self) -> None:
        for view in self._views:
            view.env.close()


def episode_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))
