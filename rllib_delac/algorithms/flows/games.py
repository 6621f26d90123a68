"""The flow critic's stage games, one for each time, along episodes that it imagines.

A profile is (T, C): at each time, the chance of each cell's action in its state.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rllib_delac.algorithms.flows.critic import FlowCritic
from rllib_delac.algorithms.flows.network import sparsemax, through_sparsemax
from rllib_delac.algorithms.flows.views import Flows
from rllib_delac.sampling.env_info import EnvInfo
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.simplex import project
from team_symmetric_envs.games.counts import Floats

PAIRS, CHECK_PAIRS = 4, 16  # Of episodes, for each team.


class _Step(NamedTuple):
    """One time of B imagined episodes."""

    strategies: np.ndarray  # (C,)
    shares: np.ndarray  # (B, C)
    chances: np.ndarray  # (B, K, C)
    back: Callable[[np.ndarray, np.ndarray], np.ndarray]


class FlowGames:
    """`starts` (G, all states) has the shares that played episodes began with."""

    def __init__(
        self, critic: FlowCritic, flows: Flows, info: EnvInfo, gamma: float, starts: np.ndarray
    ) -> None:
        self._flows, self._gamma, self._starts = flows, gamma, starts
        self._state_of, self._arrivals = critic.state_of.numpy(force=True), critic.arrivals()
        self._targets = critic.targets[: critic.branches].numpy(force=True)
        self._shapes = list(zip(info.own_states, info.roster.num_actions))
        self._owner = critic.team_of.argmax(dim=1).numpy(force=True)
        self._sizes = np.array(info.roster.team_sizes)[self._owner]
        self.largest_team = max(info.roster.team_sizes)
        # What one agent is worth to its team, where the critic's slope is 1.
        self.unit = critic.scale.numbers()[1] / info.roster.team_sizes

    def by_team(self, profile: Floats) -> list[Floats]:
        """Shape (T, C) -> (T, X_i, A_i)."""
        parts = split(profile, [x * a for x, a in self._shapes])
        return [part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes)]

    def project(self, points: Floats) -> Floats:
        teams = [project(team, np.True_) for team in self.by_team(points)]
        return np.hstack([team.reshape(len(points), -1) for team in teams])

    def gains(self, profile: Floats, seed: int, blocs: float) -> Floats:
        """The slope of a team's return in each of its cells' shares, now and later. Shape (T, C).

        Agents move in at most `blocs` a team, and one `seed` gives the same luck.
        """
        return self._imagine(profile, seed, blocs, PAIRS)[0]

    def regret(self, profile: Floats, seed: int) -> Floats:
        """The most that one agent of each team could gain, in units of the critic's slopes."""
        slopes, chances = self._imagine(profile, seed, np.inf, CHECK_PAIRS)
        ahead = np.zeros(self._starts.shape[1])
        for x, slope, chance in zip(profile[::-1], slopes[::-1], chances[::-1]):
            later = self._gamma * (chance * ahead[self._targets]).sum(axis=0)
            teams = zip(*map(self.by_team, (x[None], slope[None], later[None])))
            ahead = np.hstack([(g + v).max(axis=2) - (p * g).sum(axis=2) for p, g, v in teams])[0]
        by_state = split(self._starts.mean(axis=0) * ahead, [x for x, _ in self._shapes])
        return np.array([team.sum() for team in by_state])

    def _imagine(
        self, profile: Floats, seed: int, blocs: float, pairs: int
    ) -> tuple[Floats, Floats]:
        """`gains`, and the branches' chances (T, K, C). Paired episodes have opposite luck."""
        rng, teams, of = np.random.default_rng(seed), len(self._shapes), self._state_of
        begun = self._starts[rng.integers(len(self._starts), size=teams * pairs)]
        shape = len(profile), teams * pairs, 1, 1 + len(self._targets), profile.shape[1]
        half = rng.standard_normal(shape, np.float32) / np.sqrt(np.minimum(self._sizes, blocs))
        luck = np.concatenate([half, -half], axis=2, dtype=np.float32)
        luck, states = luck.reshape(len(profile), -1, *shape[3:]), begun.repeat(2, axis=0)
        clocks = np.eye(len(profile), dtype=np.float32)[:, None].repeat(len(states), axis=1)
        steps = []
        for clock, x, noise in zip(clocks, profile.astype(np.float32), luck):
            shares = _drawn(states.dot(of.T), x, noise[:, 0], lambda c: c.dot(of).dot(of.T))
            _, scores, back = self._flows.trace(clock, shares)
            chances = sparsemax(scores)
            flows = _drawn(shares[:, None], chances, noise[:, 1:], _in_cell)
            states = flows.reshape(len(flows), -1).dot(self._arrivals)
            steps.append(_Step(x, shares, chances, back))
        slopes = self._slopes(steps).reshape(len(profile), teams, 2 * pairs, -1).mean(axis=2)
        own = slopes[:, self._owner, np.arange(len(self._owner))]
        return own.astype(float), np.array([step.chances.mean(axis=0) for step in steps])

    def _slopes(self, steps: list[_Step]) -> np.ndarray:
        """Of the return from each step on, by its shares (T, B, C). Luck counts as given.

        Each team has episodes of its own, so that one pass back serves all.
        """
        games, teams, slopes = len(steps[0].shares), len(self._shapes), []
        whose = np.eye(teams, dtype=np.float32).repeat(games // teams, axis=0)
        by_states = np.zeros((games, self._state_of.shape[1]), np.float32)
        for x, shares, chances, back in reversed(steps):
            by_flows = (self._gamma * by_states).dot(self._arrivals.T).reshape(chances.shape)
            by_scores = through_sparsemax(by_flows * shares[:, None], chances)
            slopes.append((by_flows * chances).sum(axis=1) + back(whose, by_scores))
            by_states = (slopes[-1] * x).dot(self._state_of)
        return np.array(slopes[::-1])


def _drawn(
    whole: np.ndarray,
    chances: np.ndarray,
    luck: np.ndarray,
    total: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """`whole`, split by `chances` with about a multinomial's noise."""
    mean = whole * chances
    noise = luck * np.sqrt(mean)
    parts = np.maximum(mean + noise - chances * total(noise), 0)
    return parts * whole / (total(parts) + 1e-30)


def _in_cell(flows: np.ndarray) -> np.ndarray:
    return flows.sum(axis=1, keepdims=True)
