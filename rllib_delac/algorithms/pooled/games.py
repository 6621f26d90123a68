"""The pooled critic's stage games, which have a strategy for each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.pooled.critic import FEATURES, PooledCritic
from rllib_delac.algorithms.pooled.crowds import Crowd
from rllib_delac.sampling.env_info import EnvInfo

# A team with more rows times actions than this has its payoffs from the critic's slope.
MAX_DEVIATIONS = 32


class PooledGames:
    """`StageGames`, sampled: in each game, all of one agent's actions meet one draw of the rest."""

    @torch.no_grad()
    def __init__(
        self,
        critic: PooledCritic,
        info: EnvInfo,
        state: np.ndarray,
        crowds: Sequence[Crowd],
        tensor: Callable[[np.ndarray], Tensor],
        rng: np.random.Generator,
    ) -> None:
        self.crowds, self._net, self._tensor, self._rng = crowds, critic.net, tensor, rng
        self._deviation = critic.scale.numbers()[1]
        sizes = info.roster.team_sizes
        self.shares = [crowd.sizes / size for crowd, size in zip(crowds, sizes)]
        self.choices = [info.allowed(team, crowd.seen) for team, crowd in enumerate(crowds)]
        self.allowed = [choices[crowd.index] for choices, crowd in zip(self.choices, crowds)]
        self._context = self._net.context(tensor(state))
        # What one agent adds to its team's mean. Shape (B, R, A, F).
        self._effects = [
            (features.each(tensor(crowd.seen)) / size)[tensor(crowd.index)]
            for features, crowd, size in zip(self._net.teams, crowds, sizes)
        ]

    def payoffs(self, strategies: Sequence[np.ndarray]) -> list[np.ndarray]:
        lone, means = [], []
        for crowd, x, effects in zip(self.crowds, strategies, self._effects):
            lone.append(draw_counts(np.minimum(crowd.sizes, 1), x, self._rng))
            counts = lone[-1] + draw_counts(np.maximum(crowd.sizes - 1, 0), x, self._rng)
            means.append(self._tensor(counts * 1.0).flatten(1)[:, None] @ effects.flatten(1, 2))
        pooled, payoffs = torch.cat(means, dim=2)[:, 0], []
        for team, drawn in enumerate(lone):
            if drawn[0].size <= MAX_DEVIATIONS:
                outputs = self._deviations(team, pooled, self._tensor(drawn * 1.0))
            else:
                outputs = self._slopes(team, pooled)
            payoffs.append(outputs.numpy(force=True) * self._deviation[team])
        return payoffs

    def gains(self, play: Sequence[np.ndarray]) -> list[np.ndarray]:
        """What each allowed action earns over `play`, for an agent who knows only its observation.

        Both have a row for each of a team's distinct observations. Shape (K, A).
        """
        payoffs = self.payoffs([x[crowd.index] for x, crowd in zip(play, self.crowds)])
        gains = []
        for x, paid, crowd, allowed in zip(play, payoffs, self.crowds, self.choices):
            mean = crowd.total(paid) / np.maximum(crowd.agents, 1)
            gains.append((mean - (mean * x).sum(axis=1, keepdims=True)) * allowed)
        return gains

    def regret(self, play: Sequence[np.ndarray]) -> np.ndarray:
        """The mean over a team's seats of the best of `gains`. Shape (m,)."""
        return np.array(
            [
                (shares * gains.max(axis=1).clip(min=0)[crowd.index]).sum(axis=1).mean()
                for gains, shares, crowd in zip(self.gains(play), self.shares, self.crowds)
            ]
        )

    @torch.no_grad()
    def _deviations(self, team: int, pooled: Tensor, drawn: Tensor) -> Tensor:
        """The team's value, had one agent of each row swapped its `drawn` action for each other."""
        effects = self._effects[team]
        moved = pooled[:, None, None].repeat(1, *effects.shape[1:3], 1)
        moved[..., _columns(team)] += effects - drawn[:, :, None] @ effects
        return self._net.outputs(moved, self._context[:, None, None])[..., team]

    def _slopes(self, team: int, pooled: Tensor) -> Tensor:
        pooled = pooled.detach().requires_grad_()
        value = self._net.outputs(pooled, self._context)[:, team].sum()
        slope = torch.autograd.grad(value, pooled)[0][:, _columns(team)]
        return torch.einsum("braf,bf->bra", self._effects[team], slope)


def draw_counts(sizes: np.ndarray, strategies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The counts (B, R, A) of rows of these `sizes` (B, R) that follow `strategies`."""
    return rng.multinomial(sizes, strategies / strategies.sum(axis=-1, keepdims=True))


def _columns(team: int) -> slice:
    return slice(team * FEATURES, (team + 1) * FEATURES)
