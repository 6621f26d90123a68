"""The one sampler: actors play a TeamVectorEnv's games, and their steps become Transitions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rllib_delac.data.transitions import Transitions, concatenate
from rllib_delac.sampling.actors import Actor, ContinuousActor, TableActor
from rllib_delac.sampling.exploration import Exploration
from rllib_delac.sampling.fitting import policy_profile
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.memories import HistoryKeys, Memories, memory_of
from rllib_delac.sampling.sizes import mixed_env
from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.timestep import TimeStep, one_hot
from team_symmetric_envs.policies.networks import Network

WHOLE_EVERY = 8  # One game in this many is never reset early, so that there are returns to report.


class Sampler:
    def __init__(
        self, info: EnvInfo, games: int, batch: int, worker: int = 0, for_play: bool = False
    ) -> None:
        """It plays about `games` games at once, for batches of `batch` steps.

        Those `for_play` are scored, so they have the env's own team sizes.
        """
        self.info, self.spec, kind = info, info.spec, info.spec.kind
        self.games = kind.training_games(self.spec, games, batch)
        if info.sizes and not for_play:
            self.env = mixed_env(info, self.games, worker)
        else:
            self.env = kind.for_training(info.copies(worker, for_play), self.spec, self.games)
        self._memories, self._histories = (Memories(self.spec, self.games) for _ in range(2))
        self.report: Callable[[int], None] = lambda done: None  # Told of play for returns.
        self.returns = np.zeros((self.games, len(self.spec.teams)))
        self.ages = np.zeros(self.games, dtype=np.int64)
        self.cuts = np.arange(self.games) % self.env.staggered_over  # Of first episodes, or 0.
        self._ended: list[np.ndarray] = []
        self._begun = False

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
            self.cuts[:] = 0
        rounds, played, taken, steps = [], [], 0, self._in_whole_rounds(steps)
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
        games = np.arange(min(self.games, self._in_whole_rounds(steps)))
        self._ended, taken = [], 0
        while len(games):
            step = self._advance(games, Exploration(), rng)
            taken += len(games)
            self.report(taken)
            if self.ages.max() >= longest:
                return self.episodes[:0]
            if taken >= steps:
                # Where no episode has ended yet, they are long, and one of them will do.
                games = games[~step.done] if self._ended or self.spec.worlds else games[:1]
        return self.episodes

    def next_episodes(
        self, networks: Sequence[Network], count: int, longest: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The same for `count` episodes."""
        self._prepare(networks, rng)
        self.cuts[:] = 0
        self._ended = []
        for begun in range(0, count, self.games):
            self.report(begun)
            games = np.arange(min(self.games, count - begun))
            while len(games):
                games = games[~self._advance(games, Exploration(), rng).done]
                if self.ages.max() >= longest:
                    return self.episodes[:0]
        return self.episodes

    def _in_whole_rounds(self, steps: int) -> int:
        """An env that is a batch steps all its games at once."""
        return steps + -steps % (self.spec.worlds or 1)

    def _advance(
        self, games: np.ndarray, exploration: Exploration, rng: np.random.Generator
    ) -> Transitions:
        step = self._step(games, exploration, rng)
        step.returns = self.returns.take(games, axis=0) + step.team_rewards
        self.returns[games] = step.returns * ~step.last[:, None]
        ages = self.ages[games] + 1
        self.ages[games] = ages * ~step.last
        if self.spec.traits.fixed_length:
            step.times = [ages] * len(step.obs)
        if step.done.any():
            self._ended.append(np.column_stack([step.returns, ages]).compress(step.done, axis=0))
        return step

    def _prepare(self, networks: Sequence[Network], rng: np.random.Generator) -> None:
        """Take up the policy, and start the games if they have not begun."""
        self._actors: Sequence[Actor] = policy_profile(self.info, networks)
        self._readers = list(map(memory_of, self._actors))
        if (table := self.env.observation_table) is not None:
            self._actors = [x if memory_of(x) else TableActor(x, table) for x in self._actors]
        if not self._begun:
            self.env.reset(np.arange(self.games), rng)
            self._begun = True

    def _step(
        self, games: np.ndarray, exploration: Exploration, rng: np.random.Generator
    ) -> Transitions:
        """One step of these games. Those that end, or are cut short, start again."""
        before, teams = self.env.observe(games), range(len(self._actors))
        if remembers := any(self._readers):
            before.memories = self._memories.read(self._readers, games, before)
        counts = [self._act(team, games, before, exploration, rng) for team in teams]
        step = Transitions.of(self.spec, before, counts, after := self.env.step(games, counts, rng))
        if self.env.staggered_over > 1:
            step.last = step.last | (self.ages[games] + 1 == self.cuts[games])
        if exploration.restarts and self.spec.levels:
            restarted = rng.random(len(games)) < exploration.restarts
            step.last = step.last | (restarted & (games % WHOLE_EVERY > 0))
        if remembers:
            self._carry(games, before, after, step)
        if len(over := games[step.last]):
            self.env.reset(over, rng)
            self.cuts[over] = 0
        return step

    def _carry(
        self, games: np.ndarray, before: TimeStep, after: TimeStep, step: Transitions
    ) -> None:
        """Give the step what recurrent Learners need, and forget those who have left."""
        if self.info.recurrent:
            step.histories = self._histories.read([HistoryKeys()] * len(step.obs), games, before)
            step.memories = [
                own if team in self.info.learning else step.obs[team][..., :0]
                for team, own in enumerate(before.memories)
            ]
        for kept in (self._memories, self._histories):
            kept.forget(games, after, step.last)

    def _act(
        self,
        team: int,
        games: np.ndarray,
        step: TimeStep,
        exploration: Exploration,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The team's counts (B, R, A)."""
        own, obs, agents = self.spec.teams[team], step.obs[team], step.agents[team]
        exploration = exploration.of_team(team in self.info.frozen)
        if isinstance(actor := self._actors[team], ContinuousActor):
            return actor.counts(step, team, rng.random(agents.shape)) * agents[..., None]
        policy = actor.probs(step, team)
        probs = exploration.behaviour(policy, own.masks(obs), rng, obs)
        if not self.spec.by_counts:
            return one_hot(draw(probs, rng), own.num_actions) * agents[..., None]
        if self.spec.has_flows and exploration.by_team:
            # Exploration adds up over an episode, so some games must have little of it.
            probs = policy + ((games[:, None, None] + 1) / self.games) ** 2 * (probs - policy)
        if probs.shape[1] > agents.shape[1]:  # The row's agents each have their own strategy.
            return rng.multinomial(1, probs).sum(axis=1, keepdims=True)
        return rng.multinomial(agents, probs)

    def get_state(self) -> dict[str, np.ndarray]:
        """What lets a resumed run go on in mid-episode. Empty if the env keeps no state."""
        if not (self._begun and (state := self.env.get_state())):
            return {}
        state |= self._memories.get_state("memory") | self._histories.get_state("history")
        return state | {name: getattr(self, name).copy() for name in ("returns", "ages", "cuts")}

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        """Under changed settings there may be other games, and those start afresh."""
        wanted = {name: array.shape for name, array in self.env.get_state().items()}
        if wanted and all(np.shape(state.get(name, ())) == x for name, x in wanted.items()):
            self.env.set_state(state)
            for name in state.keys() & {"returns", "ages", "cuts"}:
                setattr(self, name, state[name].copy())
            self._memories.set_state("memory", state)
            self._histories.set_state("history", state)
            self._begun = True

    def close(self) -> None:
        """If it samples again, its games start anew."""
        self.env.close()
        self.returns[:], self.ages[:], self._begun = 0, 0, False
        self._memories.held, self._histories.held = {}, {}
