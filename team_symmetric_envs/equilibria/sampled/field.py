"""The gains that the iterative methods follow. A profile is (S, N): all teams' actions in a row."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.lone_player import discounted_sum, follow
from team_symmetric_envs.equilibria.sampled.draws import Points
from team_symmetric_envs.equilibria.sampled.problems import Deviations, deviations
from team_symmetric_envs.equilibria.sampled.sweeps import Sweeps
from team_symmetric_envs.equilibria.simplex import project
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.rules import Rules

GainsAt = Callable[[Floats, int, int], Floats]  # From a profile, a number of draws and a seed.


def share_deviation(share: Floats, players: Ints) -> Floats:
    """The standard deviation of a team's share of an action, and one player more."""
    return np.sqrt(np.abs(share * (1 - share)) / players) + 1 / players


class BaseField(ABC):
    """What the methods need. Each team's actions that are not `counted` have no threshold."""

    def __init__(
        self,
        num_actions: Sequence[int],
        team_sizes: Sequence[int],
        counted: Sequence[Sequence[int]],
        rng: np.random.Generator,
    ) -> None:
        self.num_actions, self.rng = num_actions, rng
        owner = np.repeat(np.arange(len(num_actions)), num_actions)
        self.sizes = np.array(team_sizes)[owner]  # (N,)
        self.same_team = (owner[:, None] == owner).astype(float)  # (N, N)
        self._aside = ~np.hstack([np.isin(range(a), own) for a, own in zip(num_actions, counted)])
        self.has_choices_aside = bool((self._aside @ self.same_team).max() > 1)

    @abstractmethod
    def around(self, profile: Floats, draws: int, seed: int) -> tuple[Floats, GainsAt]:
        """The gains (S, N) at `profile`, and a function for those near it."""

    def seed(self) -> int:
        return int(self.rng.integers(2**63))

    def project(self, points: Floats) -> Floats:
        return np.hstack([project(team, np.True_) for team in split(points, self.num_actions)])

    def project_aside(self, held: Floats, points: Floats) -> Floats:
        """As `project`, with the counted actions' probabilities kept at those of `held`."""
        mass = (held * self._aside) @ self.same_team
        scaled = np.where(self._aside, points / (mass + 1e-9), -1e30)
        return np.where(self._aside, mass * self.project(scaled), held)

    def gaps(self, profile: Floats, gains: Floats) -> Floats:
        """The teams' summed one-step regret in each state. Shape (S,)."""
        best = sum(team.max(axis=1) for team in split(gains, self.num_actions))
        return best - (profile * gains).sum(axis=1)


class Field(BaseField):
    """Gains are in each team's own unit, so that no team's payoff scale or size matters."""

    def __init__(self, rules: Rules, rng: np.random.Generator, unit: Floats | None = None) -> None:
        roster = rules.roster
        super().__init__(roster.num_actions, roster.team_sizes, rules.counted_actions, rng)
        self.rules, self._teams, self._points = rules, roster.num_teams, dict[int, Points]()
        self._sweeps: dict[int, Sweeps] = {}
        self._means = self.same_team / self.same_team.sum(axis=1)
        self.unit = np.ones(len(self.sizes)) if unit is None else unit
        if unit is None:
            self.unit = self._typical_gains()

    def _typical_gains(self) -> Floats:
        uniform = np.hstack(self.rules.uniform_profile())
        # Blocs spread wide, which finds a team's scale even where uniform play gains nothing.
        sample = self.sample(uniform, 16, self.seed(), blocs=4)
        gains = self.gains(sample, self.values(sample, uniform))
        spread = np.sqrt(np.square(gains).mean(axis=0) @ self.same_team)
        rounding = 1e-12 * np.abs(sample.rewards).max(axis=(0, 1))[sample.owner]
        return np.where(spread > rounding, spread, 1.0)

    def around(self, profile: Floats, draws: int, seed: int) -> tuple[Floats, GainsAt]:
        """Later steps keep the values of `profile`."""
        values = self.values(sample := self.sample(profile, draws, seed), profile)
        return self.gains(sample, values), lambda *trial: self.gains(self.sample(*trial), values)

    def sample(
        self,
        profile: Floats,
        draws: int,
        seed: int,
        blocs: float = math.inf,
        states: Ints | None = None,
    ) -> Deviations:
        if self.rules.jumps.any() and blocs == math.inf:
            if draws not in self._sweeps:
                self._sweeps[draws] = Sweeps(self.rules, draws, self.rng)
            return self._sweeps[draws].deviations(profile, seed, states)
        if draws not in self._points:
            self._points[draws] = Points(self.num_actions, draws, self.rng)
        return deviations(self.rules, profile, self._points[draws], seed, blocs, states)

    def gains(self, sample: Deviations, values: Floats) -> Floats:
        """What each action earns over the mean of its team's. Shape (S, N)."""
        payoffs = sample.payoffs(values - values.mean(axis=0), self.rules.discount)
        return (payoffs - payoffs @ self._means) / self.unit

    def values(self, sample: Deviations, profile: Floats) -> Floats:
        """The profile's return (S, m)."""
        weights = profile / self._teams
        paid = np.einsum("sn,snm->sm", weights, sample.rewards)
        return discounted_sum(follow(weights, sample.moves), paid, self.rules.discount)

    def backed_up(self, sample: Deviations, profile: Floats, values: Floats) -> Floats:
        """`values`, one step of the profile later."""
        returns = sample.returns(values, self.rules.discount)
        return np.einsum("sn,snm->sm", profile / self._teams, returns)
