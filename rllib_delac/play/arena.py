"""Whole episodes that can be replayed, with the same seeds and draws and one thing changed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rllib_delac.errors import TrainingError
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.players import Player
from rllib_delac.sampling.transitions import Columns, concatenate, one_hot
from team_symmetric_envs.equilibria.sampled.draws import Quantiles
from team_symmetric_envs.games.counts import Floats, Ints

# In our own envs a larger team is two rows: the agent who may deviate, and all the others.
MAX_SEATS = 8


class Deviation(NamedTuple):
    """`adjust` takes observations (N, d), seats (N,) and the policy's chances (N, A) to new ones.

    Unless the `whole` team deviates, its agents take turns, one in each episode.
    """

    team: int
    adjust: Callable[[np.ndarray, Ints, Floats], Floats]
    whole: bool
    own_draws: bool = False  # Whether the deviators draw afresh, unlike everyone else.


class Moment(NamedTuple):
    """B games as they stand. The lists have one array per team."""

    state: np.ndarray  # (B, d), with d = 0 where the observations say all.
    obs: list[np.ndarray]  # (B, R, d_i)
    crowds: list[np.ndarray]  # (B, R): the agents in each row who act now.


@dataclass
class Record(Columns):
    """N steps, episode by episode. The lists have one array per team."""

    state: np.ndarray
    episode: np.ndarray  # (N,)
    time: np.ndarray  # (N,)
    rewards: np.ndarray  # (N, m)
    obs: list[np.ndarray]  # (N, R, d_i)
    counts: list[np.ndarray]  # (N, R, A_i)
    deviated: list[np.ndarray]  # (N, R)
    policy: list[np.ndarray]  # (N, R, A_i): the policy's chances.
    chances: list[np.ndarray]  # (N, R, A_i): those that were played.


class Arena(ABC):
    """Episodes are cut off after `longest` steps, and `cut` counts those."""

    games: int  # How many are played at once.
    rows: list[int]  # Each team's.
    discount: float  # The env's own, or 1 if it has none.
    sees_shares = False  # Whether agents with own states see the teams' shares too.

    def __init__(self, info: EnvInfo, longest: int) -> None:
        self.info, self.longest = info, longest
        self.steps = self.episodes = self.cut = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def mean_length(self) -> float:
        return self.steps / self.episodes

    def returns(
        self,
        players: Sequence[Player],
        seed: int,
        count: int,
        deviation: Deviation | None = None,
        tallies: Sequence[Callable[[Record], Floats]] = (),
    ) -> Floats:
        """Each team's discounted return in `count` episodes (E, m), then each tally's sum."""
        returns = np.zeros((count, self.info.roster.num_teams + len(tallies)))

        def add(step: Record) -> None:
            paid = np.column_stack([step.rewards, *(tally(step) for tally in tallies)])
            returns[step.episode] += self.discount ** step.time[0] * paid

        self._play(players, seed, count, deviation, add)
        return returns

    def record(
        self, players: Sequence[Player], seed: int, count: int, deviation: Deviation | None = None
    ) -> Record:
        steps: list[Record] = []
        self._play(players, seed, count, deviation, steps.append)
        record = concatenate(steps)
        return record[np.argsort(record.episode, kind="stable")]

    def _play(
        self,
        players: Sequence[Player],
        seed: int,
        count: int,
        deviation: Deviation | None,
        keep: Callable[[Record], None],
    ) -> None:
        for first in range(0, count, self.games):
            episodes = np.arange(first, min(first + self.games, count))
            worlds, draws, fresh = (np.random.default_rng([seed, first, k]) for k in range(3))
            moment, live = self._reset(len(episodes), worlds), np.arange(len(episodes))
            for time in range(self.longest):
                teams = []
                for team, player in enumerate(players):
                    # Finished games go on drawing, so that the others' draws stay the same.
                    luck = draws.random((len(episodes), self._numbers(team)))[live]
                    own = deviation if deviation and deviation.team == team else None
                    turns = seed + episodes[live]
                    teams.append(self._act(team, player, moment, luck, own, turns, fresh))
                columns = list(map(list, zip(*teams)))
                rewards, going, following = self._step(live, columns[0])
                if not np.isfinite(rewards).all():
                    raise TrainingError(
                        f"The env paid a NaN or infinite reward at step {time + 1} of an episode. "
                        "Every reward must be a finite number."
                    )
                times = np.full(len(live), time)
                keep(Record(moment.state, episodes[live], times, rewards, moment.obs, *columns))
                self.steps += len(live)
                if following is None:
                    break
                moment, live = following, live[going]
            else:
                self.cut += len(live)
            self.episodes += len(episodes)

    def _act(
        self,
        team: int,
        player: Player,
        moment: Moment,
        luck: Floats,
        deviation: Deviation | None,
        turns: Ints,
        fresh: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
        """One team's counts, who deviated, the policy's chances, and those that were played."""
        obs, crowd, rows = moment.obs[team], moment.crowds[team], self.rows[team]
        policy = chances = player(obs, crowd > 0)
        deviated, own_luck = np.zeros(crowd.shape, dtype=bool), luck[:, :rows]
        if deviation:
            turn = np.arange(rows) == (turns % self._seats(team))[:, None]
            deviated = (crowd > 0) & (turn | deviation.whole)
            if deviation.own_draws:
                own_luck = np.where(deviated, fresh.random(crowd.shape), own_luck)
            if deviated.any():
                chances, seats = policy.copy(), np.nonzero(deviated)[1]
                chances[deviated] = deviation.adjust(obs[deviated], seats, policy[deviated])
        running = chances.cumsum(axis=2)
        actions = (running <= own_luck[..., None] * running[..., -1:]).sum(axis=2)
        counts = one_hot(actions, chances.shape[2]) * crowd[..., None]
        if self._seats(team) < rows:
            others = self.info.roster.team_sizes[team] - self._seats(team)
            counts[:, -1] = Quantiles(luck[:, None, rows:].copy()).counts(others, chances[:, -1])[
                :, 0
            ]
        return counts, deviated, policy, chances

    def _seats(self, team: int) -> int:
        """The rows that hold one agent each."""
        return self.rows[team] - (self.rows[team] < self.info.roster.team_sizes[team])

    def _numbers(self, team: int) -> int:
        """The random numbers that a team draws in a step."""
        rows = self.rows[team]
        return rows + (rows - self._seats(team)) * (self.info.roster.num_actions[team] - 1)

    @abstractmethod
    def _reset(self, games: int, rng: np.random.Generator) -> Moment: ...

    @abstractmethod
    def _step(
        self, live: Ints, counts: Sequence[np.ndarray]
    ) -> tuple[Floats, np.ndarray, Moment | None]:
        """The live games' rewards (B, m), which of them go on (B,), and how those stand."""

    @abstractmethod
    def close(self) -> None: ...
