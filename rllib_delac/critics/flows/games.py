"""The flow critic's stage games, one for each time, along episodes that it imagines.

A profile is (T, C): at each time, the probability of each cell's action in its state.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rllib_delac.critics.flows.module import FlowModule
from rllib_delac.critics.flows.network import sparsemax, through_sparsemax
from rllib_delac.critics.flows.views import Flows
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.simplex import project
from team_symmetric_envs.games.counts import Floats

PAIRS, CHECK_PAIRS = 4, 16  # Of episodes, for each team.


class _Step(NamedTuple):
    """One time of B imagined episodes."""

    strategies: np.ndarray  # (C,)
    shares: np.ndarray  # (B, C)
    probs: np.ndarray  # (B, K, C)
    back: Callable[[np.ndarray, np.ndarray], np.ndarray]


class FlowGames:
    """`starts` (G, all states) has the shares that played episodes began with."""

    def __init__(
        self, critic: FlowModule, flows: Flows, spec: EnvSpec, gamma: float, starts: np.ndarray
    ) -> None:
        self._flows, self._gamma, self._starts = flows, gamma, starts
        self._state_of, self._arrivals = critic.state_of.numpy(force=True), critic.arrivals()
        self._targets = critic.targets[: critic.branches].numpy(force=True)
        self._shapes = list(zip(spec.own_states, spec.roster.num_actions))
        self._owner = critic.team_of.argmax(dim=1).numpy(force=True)
        self._sizes = np.array(spec.roster.team_sizes)[self._owner]
        self.largest_team = max(spec.roster.team_sizes)
        # What one agent is worth to its team, where the critic's gradient is 1.
        self.unit = critic.scale.numbers()[1] / spec.roster.team_sizes

    def by_team(self, profile: Floats) -> list[Floats]:
        """Shape (T, C) -> (T, X_i, A_i)."""
        parts = split(profile, [x * a for x, a in self._shapes])
        return [part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes)]

    def project(self, points: Floats) -> Floats:
        teams = [project(team, np.True_) for team in self.by_team(points)]
        return np.hstack([team.reshape(len(points), -1) for team in teams])

    def gains(self, profile: Floats, seed: int, blocs: float) -> Floats:
        """The gradient of a team's return from each time on, in its cells' shares. Shape (T, C).

        Agents move in at most `blocs` a team, and one `seed` gives the same noise.
        """
        return self._imagine(profile, seed, blocs, PAIRS)[0]

    def regret(self, profile: Floats, seed: int) -> Floats:
        """The most that one agent of each team could gain, in units of the critic's gradients."""
        grads, probs = self._imagine(profile, seed, np.inf, CHECK_PAIRS)
        ahead = np.zeros(self._starts.shape[1])
        for x, grad, prob in zip(profile[::-1], grads[::-1], probs[::-1]):
            later = self._gamma * (prob * ahead[self._targets]).sum(axis=0)
            teams = zip(*map(self.by_team, (x[None], grad[None], later[None])))
            ahead = np.hstack([(g + v).max(axis=2) - (p * g).sum(axis=2) for p, g, v in teams])[0]
        by_state = split(self._starts.mean(axis=0) * ahead, [x for x, _ in self._shapes])
        return np.array([team.sum() for team in by_state])

    def _imagine(
        self, profile: Floats, seed: int, blocs: float, pairs: int
    ) -> tuple[Floats, Floats]:
        """`gains`, and the branches' probabilities (T, K, C). Episodes are antithetic pairs."""
        rng, teams, of = np.random.default_rng(seed), len(self._shapes), self._state_of
        begun = self._starts[rng.integers(len(self._starts), size=teams * pairs)]
        shape = len(profile), teams * pairs, 1, 1 + len(self._targets), profile.shape[1]
        half = rng.standard_normal(shape, np.float32) / np.sqrt(np.minimum(self._sizes, blocs))
        normals = np.concatenate([half, -half], axis=2, dtype=np.float32)
        normals, states = normals.reshape(len(profile), -1, *shape[3:]), begun.repeat(2, axis=0)
        clocks = np.eye(len(profile), dtype=np.float32)[:, None].repeat(len(states), axis=1)
        steps = []
        for clock, x, noise in zip(clocks, profile.astype(np.float32), normals):
            shares = _drawn(states.dot(of.T), x, noise[:, 0], lambda c: c.dot(of).dot(of.T))
            _, scores, back = self._flows.trace(clock, shares)
            probs = sparsemax(scores)
            flows = _drawn(shares[:, None], probs, noise[:, 1:], _in_cell)
            states = flows.reshape(len(flows), -1).dot(self._arrivals)
            steps.append(_Step(x, shares, probs, back))
        grads = self._grads(steps).reshape(len(profile), teams, 2 * pairs, -1).mean(axis=2)
        own = grads[:, self._owner, np.arange(len(self._owner))]
        return own.astype(float), np.array([step.probs.mean(axis=0) for step in steps])

    def _grads(self, steps: list[_Step]) -> np.ndarray:
        """Of the return from each step on, by its shares (T, B, C). Noise counts as given.

        Each team has episodes of its own, so that one pass back serves all.
        """
        games, teams, grads = len(steps[0].shares), len(self._shapes), []
        whose = np.eye(teams, dtype=np.float32).repeat(games // teams, axis=0)
        by_states = np.zeros((games, self._state_of.shape[1]), np.float32)
        for x, shares, probs, back in reversed(steps):
            by_flows = (self._gamma * by_states).dot(self._arrivals.T).reshape(probs.shape)
            by_scores = through_sparsemax(by_flows * shares[:, None], probs)
            grads.append((by_flows * probs).sum(axis=1) + back(whose, by_scores))
            by_states = (grads[-1] * x).dot(self._state_of)
        return np.array(grads[::-1])


def _drawn(
    whole: np.ndarray,
    probs: np.ndarray,
    normals: np.ndarray,
    total: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """`whole`, split by `probs` with about a multinomial's noise."""
    mean = whole * probs
    noise = normals * np.sqrt(mean)
    parts = np.maximum(mean + noise - probs * total(noise), 0)
    return parts * whole / (total(parts) + 1e-30)


def _in_cell(flows: np.ndarray) -> np.ndarray:
    return flows.sum(axis=1, keepdims=True)
