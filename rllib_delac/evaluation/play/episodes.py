"""Whole episodes that can be replayed, with the same seeds and draws and one thing changed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.stats import t as student

from rllib_delac.data.transitions import Columns, concatenate
from rllib_delac.errors import TrainingError
from rllib_delac.sampling.actors import Actor, ContinuousActor
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.memories import LSTMMemory, Memories, memory_of
from team_symmetric_envs.envs.timestep import TimeStep, one_hot
from team_symmetric_envs.equilibria.sampled.draws import Quantiles
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.policies.networks import Network

# From observations (N, d), agent indices (N,) and a policy's probabilities (N, A) to new ones.
Adjust = Callable[[np.ndarray, Ints, Floats], Floats]

_ROUNDING = 1e-6


class Deviation(NamedTuple):
    """A change in one team's play.

    Unless the `whole` team deviates, its agents take turns, one in each episode.
    """

    team: int
    adjust: Adjust | None
    whole: bool
    own_draws: bool = False  # Whether the deviators draw afresh, unlike everyone else.
    actor: Actor | None = None  # What they follow, in place of the team's own.
    memory: Network | None = None  # An LSTM of their own. `adjust` gets its output, then `obs`.

    def paid(self, record: Record) -> Floats:
        """The rewards that the deviators seek."""
        return record.paid(self.team, self.whole)


@dataclass
class Record(Columns):
    """N steps, episode by episode. The lists have one array per team."""

    state: np.ndarray
    episode: np.ndarray  # (N,)
    time: np.ndarray  # (N,)
    rewards: np.ndarray  # (N, m)
    own: list[np.ndarray]  # (N, R): what each row's agents were paid themselves.
    obs: list[np.ndarray]  # (N, R, d_i)
    counts: list[np.ndarray]  # (N, R, A_i)
    focal: list[np.ndarray]  # (N, R): the rows of the agent whose turn it is to deviate.
    deviated: list[np.ndarray]  # (N, R)
    policy: list[np.ndarray]  # (N, R, A_i): the policy's probabilities.
    probs: list[np.ndarray]  # (N, R, A_i): those that were played.

    @property
    def last(self) -> np.ndarray:
        """Which steps end their episodes. Shape (N,)."""
        return np.append(np.diff(self.episode) != 0, True)

    def paid(self, team: int, whole: bool = False) -> Floats:
        """The focal agent's own rewards, or the `whole` team's mean. Shape (N,)."""
        if whole:
            return self.rewards[:, team]
        return self.own[team][np.arange(len(self)), self.focal[team].argmax(axis=1)]


class PairedEpisodes:
    """Episodes are cut off after `longest` steps, and `cut` counts those."""

    def __init__(self, info: EnvInfo, longest: int, *profiles: Sequence[Actor]) -> None:
        """`profiles` holds each team's actor, for all the policies that will play."""

        def alike(team: int, obs: np.ndarray) -> bool:
            return all(actors[team].by_agent(obs).shape[1] == 1 for actors in profiles)

        self.spec, self.longest = info.spec, longest
        self._env = info.spec.kind.for_play(info.copies(for_play=True), info.spec, alike)
        self.discount = self._env.discount
        self.steps = self.episodes = self.cut = 0
        self.unequal = [not team.common_reward for team in self.spec.teams]  # In pay, so far.
        self.report: Callable[[int], None] = lambda steps: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._env.close()

    @property
    def mean_length(self) -> float:
        return self.steps / self.episodes

    def returns(
        self,
        actors: Sequence[Actor],
        seed: int,
        count: int,
        deviation: Deviation | None = None,
        extras: Sequence[Callable[[Record], Floats]] = (),
    ) -> Floats:
        """Each team's discounted return in `count` episodes (E, m), then each extra's sum."""
        returns = np.zeros((count, self.spec.roster.num_teams + len(extras)))

        def add(step: Record) -> None:
            paid = np.column_stack([step.rewards, *(extra(step) for extra in extras)])
            returns[step.episode] += self.discount ** step.time[0] * paid

        self._play(actors, seed, count, deviation, add)
        return returns

    def record(
        self, actors: Sequence[Actor], seed: int, count: int, deviation: Deviation | None = None
    ) -> Record:
        steps: list[Record] = []
        self._play(actors, seed, count, deviation, steps.append)
        record = concatenate(steps)
        return record[np.argsort(record.episode, kind="stable")]

    def _play(
        self,
        actors: Sequence[Actor],
        seed: int,
        count: int,
        deviation: Deviation | None,
        keep: Callable[[Record], None],
    ) -> None:
        env, state_width = self._env, None if self.spec.hidden_width else 0
        readers, own_readers = list(map(memory_of, actors)), list[Any]([None] * len(actors))
        if deviation and deviation.memory:
            own_readers[deviation.team] = LSTMMemory(deviation.memory)
        own_draws = deviation and deviation.own_draws
        for first in range(0, count, env.num_games):
            episodes = np.arange(first, min(first + env.num_games, count))
            worlds, draws = (np.random.default_rng([seed, first, k]) for k in range(2))
            fresh = np.random.default_rng([seed, first, 2]) if own_draws else None
            live = np.arange(len(episodes))
            step = env.reset(live, worlds)
            memories, deviators = (Memories(self.spec, len(live)) for _ in range(2))
            for time in range(self.longest):
                step.memories = memories.read(readers, live, step)
                held = deviators.read(own_readers, live, step)
                teams, turns = [], seed + episodes[live]
                for team, actor in enumerate(actors):
                    # Finished games go on drawing, so that the others' draws stay the same.
                    uniforms = draws.random((len(episodes), self._numbers(step, team)))[live]
                    own = deviation if deviation and deviation.team == team else None
                    teams.append(
                        self._act(team, actor, step, uniforms, own, held[team], turns, fresh)
                    )
                columns = list(map(list, zip(*teams)))
                after = env.step(live, columns[0], worlds)
                if not np.isfinite(rewards := after.team_rewards).all():
                    raise TrainingError(
                        f"The env paid a NaN or infinite reward at step {time + 1} of an episode. "
                        "Every reward must be a finite number."
                    )
                state, times = step.state[:, :state_width], np.full(len(live), time)
                paid = [self._own_rewards(team, step, after) for team in range(len(actors))]
                keep(Record(state, episodes[live], times, rewards, paid, step.obs, *columns))
                for kept in (memories, deviators):
                    kept.forget(live, after, after.done)
                self.steps += len(live)
                self.report(self.steps)
                if not len(live := live[~after.done]):
                    break
                step = env.observe(live) if after.done.any() else after
            else:
                self.cut += len(live)
            self.episodes += len(episodes)

    def _own_rewards(self, team: int, before: TimeStep, after: TimeStep) -> Floats:
        """While teammates are paid alike, an absent one shares in it too. Shape (B, R)."""
        present, shared = before.agents[team] > 0, after.team_rewards[:, team, None]
        if self.spec.built_in and self.spec.teams[team].common_reward:
            return shared.repeat(present.shape[1], axis=1)
        if ((own := after.rewards[team]) == shared).all():
            return shared.repeat(present.shape[1], axis=1)
        alike = ((abs(own - shared) <= _ROUNDING * abs(shared)) | ~present).all(axis=1)[:, None]
        self.unequal[team] |= not alike.all()
        return np.where(alike & (not self.unequal[team]), shared, own)

    def _act(
        self,
        team: int,
        actor: Actor,
        step: TimeStep,
        uniforms: Floats,
        deviation: Deviation | None,
        held: np.ndarray | None,
        turns: Ints,
        fresh: np.random.Generator | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Floats, Floats]:
        """One team's columns of a Record, from `counts` on."""
        obs, agents, singles = step.obs[team], step.agents[team], self._single_rows(step, team)
        policy = probs = actor.probs(step, team)
        rows, deviated = agents.shape[1], np.zeros(agents.shape, dtype=bool)
        own, each = uniforms[:, :rows], self.spec.teams[team].rows_each
        focal = np.arange(rows) // each == (turns % max(singles // each, 1))[:, None]
        if deviation and (deviation.adjust or deviation.actor):
            deviated = (agents > 0) & (focal | deviation.whole)
            if fresh:
                own = np.where(deviated, fresh.random(agents.shape), own)
            if deviation.actor:
                probs = np.where(deviated[..., None], deviation.actor.probs(step, team), policy)
            if deviation.adjust and deviated.any():
                probs, indices = probs.copy(), np.nonzero(deviated)[1]
                seen = with_output(None if held is None else held[deviated], obs[deviated])
                probs[deviated] = deviation.adjust(seen, indices, probs[deviated])
        running = probs.cumsum(axis=2)
        actions = (running <= own[..., None] * running[..., -1:]).sum(axis=2)
        counts = one_hot(actions, probs.shape[2]) * agents[..., None]
        if isinstance(actor, ContinuousActor):
            exact = actor.counts(step, team, own) * agents[..., None]
            counts = np.where(deviated[..., None], counts, exact)
        if singles < rows:
            quantiles = Quantiles(uniforms[:, None, rows:].copy())
            others = self.spec.teams[team].size - singles
            counts[:, -1] = quantiles.counts(others, probs[:, -1])[:, 0]
        return counts, focal, deviated, policy, probs

    def _single_rows(self, step: TimeStep, team: int) -> int:
        """The rows that hold one agent each. A last row may hold all the others."""
        rows = step.agents[team].shape[1]
        return rows - (rows < self.spec.teams[team].rows)

    def _numbers(self, step: TimeStep, team: int) -> int:
        """The random numbers that a team draws in a step."""
        rows, actions = step.agents[team].shape[1], self.spec.teams[team].num_actions
        return rows + (rows - self._single_rows(step, team)) * (actions - 1)


def with_output(held: np.ndarray | None, obs: np.ndarray) -> np.ndarray:
    """What a response reads, from its LSTM's states (N, 2 H), if any, and observations (N, d)."""
    return obs if held is None else np.hstack([held[:, : held.shape[1] // 2], obs])


def mean_and_error(samples: Floats) -> tuple[Floats, Floats]:
    """Over the first axis: the mean, and half its 95% interval by Student's t."""
    count = len(samples)
    reach = student.ppf(0.975, count - 1) / count**0.5
    return samples.mean(axis=0), reach * samples.std(axis=0, ddof=1)
