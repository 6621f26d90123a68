"""The pooled critic's stage games, which have a strategy for each row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rllib_delac.algorithms.pooled.critic import FEATURES
from rllib_delac.algorithms.pooled.crowds import Crowd
from rllib_delac.algorithms.pooled.views import View
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.transitions import draw_counts

# A team with more rows times actions than this has its payoffs from the critic's slope.
MAX_DEVIATIONS = 32


class PooledGames:
    """`StageGames`, sampled: in each game, all of one agent's actions meet one draw of the rest."""

    def __init__(
        self,
        net: View,
        deviation: np.ndarray,
        info: EnvInfo,
        state: np.ndarray,
        crowds: Sequence[Crowd],
        rng: np.random.Generator,
    ) -> None:
        """`deviation` (m,) turns the network's outputs into payoffs."""
        self.crowds, self._net, self._deviation, self._rng = crowds, net, deviation, rng
        sizes = info.roster.team_sizes
        self.shares = [crowd.sizes / size for crowd, size in zip(crowds, sizes)]
        self.choices = [info.allowed(team, crowd.seen) for team, crowd in enumerate(crowds)]
        self.allowed = [choices[crowd.index] for choices, crowd in zip(self.choices, crowds)]
        self._context = net.context(state)
        # What one agent adds to its team's mean. Shape (B, R, A, F).
        self._effects = [
            (net.each(team, crowd.seen) / size).take(crowd.index, axis=0)
            for team, (crowd, size) in enumerate(zip(crowds, sizes))
        ]

    def payoffs(self, strategies: Sequence[np.ndarray]) -> list[np.ndarray]:
        lone, means = [], []
        for crowd, x, effects in zip(self.crowds, strategies, self._effects):
            lone.append(draw_counts(np.minimum(crowd.sizes, 1), x, self._rng))
            counts = lone[-1] + draw_counts(np.maximum(crowd.sizes - 1, 0), x, self._rng)
            weights = counts.reshape(len(counts), 1, -1).astype(np.float32)
            means.append(weights @ effects.reshape(len(counts), -1, FEATURES))
        pooled, payoffs = np.concatenate(means, axis=2)[:, 0], []
        for team, drawn in enumerate(lone):
            if drawn[0].size <= MAX_DEVIATIONS:
                outputs = self._deviations(team, pooled, drawn.astype(np.float32))
            else:
                outputs = self._slopes(team, pooled)
            payoffs.append(outputs * self._deviation[team])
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

    def _deviations(self, team: int, pooled: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """The team's value, had one agent of each row swapped its `drawn` action for each other."""
        effects = self._effects[team]
        moved = np.tile(pooled[:, None, None], (1, *effects.shape[1:3], 1))
        moved[..., _columns(team)] += effects - drawn[:, :, None] @ effects
        return self._net.outputs(moved, self._context[:, None, None])[..., team]

    def _slopes(self, team: int, pooled: np.ndarray) -> np.ndarray:
        slope = self._net.slopes(team, pooled, self._context)[:, _columns(team)]
        return np.einsum("braf,bf->bra", self._effects[team], slope)


def _columns(team: int) -> slice:
    return slice(team * FEATURES, (team + 1) * FEATURES)
