"""The flow critic's stage games, one for each time, along episodes that it imagines.

A profile is (T, C): at each time, the chance of each cell's action in its state.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.flows.critic import FlowCritic
from rllib_delac.algorithms.flows.network import sparsemax
from rllib_delac.sampling.env_info import EnvInfo
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.simplex import project
from team_symmetric_envs.games.counts import Floats

PAIRS, CHECK_PAIRS = 4, 16  # Of episodes, for each team.


class FlowGames:
    """`starts` (G, all states) has the shares that played episodes began with."""

    def __init__(
        self,
        critic: FlowCritic,
        info: EnvInfo,
        gamma: float,
        starts: np.ndarray,
        tensor: Callable[[np.ndarray], Tensor],
    ) -> None:
        self._critic, self._gamma, self._starts, self._tensor = critic, gamma, starts, tensor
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
        targets = self._critic.targets[: chances.shape[1]].numpy(force=True)
        ahead = np.zeros(self._starts.shape[1])
        for x, slope, chance in zip(profile[::-1], slopes[::-1], chances[::-1]):
            later = self._gamma * (chance * ahead[targets]).sum(axis=0)
            teams = zip(*map(self.by_team, (x[None], slope[None], later[None])))
            ahead = np.hstack([(g + v).max(axis=2) - (p * g).sum(axis=2) for p, g, v in teams])[0]
        by_state = split(self._starts.mean(axis=0) * ahead, [x for x, _ in self._shapes])
        return np.array([team.sum() for team in by_state])

    def _imagine(
        self, profile: Floats, seed: int, blocs: float, pairs: int
    ) -> tuple[Floats, Floats]:
        """`gains`, and the branches' chances (T, K, C). Paired episodes have opposite luck."""
        critic, rng, teams = self._critic, np.random.default_rng(seed), len(self._shapes)
        begun = self._starts[rng.integers(len(self._starts), size=teams * pairs)]
        shape = len(profile), teams * pairs, 1, 1 + critic.branches, profile.shape[1]
        half = rng.standard_normal(shape, np.float32) / np.sqrt(np.minimum(self._sizes, blocs))
        luck = self._tensor(np.concatenate([half, -half], axis=2)).flatten(1, 2)
        states, of = self._tensor(begun.repeat(2, axis=0)), critic.state_of
        clocks = self._tensor(np.eye(len(profile))[:, None].repeat(len(states), axis=1))
        shares, paid, chances = [], [], []
        for time, x in enumerate(self._tensor(profile).requires_grad_()):
            shares.append(_drawn(states @ of.T, x, luck[time, :, 0], lambda c: c @ of @ of.T))
            rewards, scores = critic.predict(clocks[time], shares[-1], critic.mean_net)
            paid.append(self._gamma**time * rewards)
            chances.append(sparsemax(scores))
            flows = _drawn(shares[-1][:, None], chances[-1], luck[time, :, 1:], _in_cell)
            states = critic.arrivals(flows)
        # Each team has episodes of its own, so that one backward pass serves all.
        returns = torch.stack(paid).sum(dim=0).view(teams, -1, teams).diagonal(dim1=0, dim2=2)
        slopes = torch.stack(torch.autograd.grad(returns.sum(), shares))
        means = slopes.view(len(profile), teams, 2 * pairs, -1).mean(dim=2).numpy(force=True)
        discounts = np.maximum(self._gamma ** np.arange(len(profile)), 1e-20)
        own = means[:, self._owner, np.arange(len(self._owner))] / discounts[:, None]
        return own, torch.stack(chances).mean(dim=1).numpy(force=True)


def _drawn(
    whole: Tensor, chances: Tensor, luck: Tensor, total: Callable[[Tensor], Tensor]
) -> Tensor:
    """`whole`, split by `chances` with about a multinomial's noise. Slopes are the mean's."""
    mean = whole * chances
    with torch.no_grad():
        noise = luck * mean.sqrt()
        parts = (mean + noise - chances * total(noise)).clamp(min=0)
        noise = parts * whole / (total(parts) + 1e-30) - mean
    return mean + noise


def _in_cell(flows: Tensor) -> Tensor:
    return flows.sum(dim=1, keepdim=True)
