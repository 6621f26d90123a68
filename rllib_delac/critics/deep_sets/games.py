"""The pooled critic's stage games, which have a strategy for each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch

from rllib_delac.critics.base import Critic
from rllib_delac.critics.deep_sets.groups import ObservationGroups
from rllib_delac.critics.deep_sets.module import FEATURES
from rllib_delac.data.transitions import draw_counts
from team_symmetric_envs.envs.spec import EnvSpec

# A team with more rows times actions than this has its payoffs from the critic's gradient.
MAX_DEVIATIONS = 32


class SampledGames(ABC):
    """`StageGames` whose payoffs come from draws, with a strategy for each observation."""

    def __init__(self, spec: EnvSpec, groups: Sequence[ObservationGroups]) -> None:
        self.groups = groups
        self.shares = [group.sizes / size for group, size in zip(groups, spec.roster.team_sizes)]
        self.choices = [team.allowed(group.seen) for team, group in zip(spec.teams, groups)]
        self.allowed = [choices[group.index] for choices, group in zip(self.choices, groups)]

    @abstractmethod
    def payoffs(self, strategies: Sequence[np.ndarray]) -> list[np.ndarray]: ...

    def gains(self, play: Sequence[np.ndarray]) -> list[np.ndarray]:
        """What each allowed action earns over `play`, for an agent who knows only its observation.

        Both have a row for each of a team's distinct observations. Shape (K, A).
        """
        payoffs = self.payoffs([x[group.index] for x, group in zip(play, self.groups)])
        gains = []
        for x, paid, group, allowed in zip(play, payoffs, self.groups, self.choices):
            mean = group.total(paid) / np.maximum(group.agents, 1, dtype=np.float32)
            gains.append((mean - (mean * x).sum(axis=1, keepdims=True)) * allowed)
        return gains

    def regret(self, play: Sequence[np.ndarray]) -> np.ndarray:
        """The mean over a team's agents of the best of `gains`. Shape (m,)."""
        return np.array(
            [
                (shares * gains.max(axis=1).clip(min=0)[group.index]).sum(axis=1).mean()
                for gains, shares, group in zip(self.gains(play), self.shares, self.groups)
            ]
        )


class DeepSetsGames(SampledGames):
    """In each game, all of one agent's actions meet one draw of the rest."""

    def __init__(
        self, critic: Critic, state: np.ndarray, groups: Sequence[ObservationGroups]
    ) -> None:
        super().__init__(critic.spec, groups)
        self._learner, self._rng = critic.learner, critic.rng
        self._net, self._deviation = critic.module.net, critic.module.scale.numbers()[1]
        sizes, call = critic.spec.roster.team_sizes, critic.learner.call
        self._context, self._sizes = call(self._net.context, state), sizes
        # What one agent of a team with few deviations adds to its mean. Shape (B, R, A, F).
        self._effects = {
            team: (call(self._net.teams[team].each, group.seen) / size).take(group.index, axis=0)
            for team, (group, size) in enumerate(zip(groups, sizes))
            if self.allowed[team][0].size <= MAX_DEVIATIONS
        }

    def payoffs(self, strategies: Sequence[np.ndarray]) -> list[np.ndarray]:
        lone, shares, means, tensor = [], {}, [], self._learner.tensor
        for team, (group, x) in enumerate(zip(self.groups, strategies)):
            lone.append(counts := draw_counts(np.minimum(group.sizes, 1), x, self._rng))
            if group.sizes.max() > 1:
                counts = counts + draw_counts(np.maximum(group.sizes - 1, 0), x, self._rng)
            counts = counts.astype(np.float32)
            if team in self._effects:
                effects = self._effects[team].reshape(len(counts), -1, FEATURES)
                means.append(tensor((counts.reshape(len(counts), 1, -1) @ effects)[:, 0]))
            else:
                shares[team] = tensor(counts / self._sizes[team]).requires_grad_()
                rows = tensor(group.seen), tensor(group.index), shares[team]
                means.append(self._net.teams[team].pooled(*rows))
        pooled, payoffs = torch.hstack(means), []
        for team, drawn in enumerate(lone):
            if team in self._effects:
                paid = self._deviations(team, pooled.numpy(force=True), drawn.astype(np.float32))
            else:
                value = self._net.outputs(pooled, tensor(self._context))[:, team].sum()
                slopes = torch.autograd.grad(value, shares[team], retain_graph=True)[0]
                paid = slopes.numpy(force=True) / self._sizes[team]
            payoffs.append(paid * float(self._deviation[team]))
        return payoffs

    def _deviations(self, team: int, pooled: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """The team's value, had one agent of each row swapped its `drawn` action for each other."""
        effects = self._effects[team]
        moved = np.tile(pooled[:, None, None], (1, *effects.shape[1:3], 1))
        moved[..., _columns(team)] += effects - drawn[:, :, None] @ effects
        return self._learner.call(self._net.outputs, moved, self._context[:, None, None])[..., team]


def _columns(team: int) -> slice:
    return slice(team * FEATURES, (team + 1) * FEATURES)
