"""Q(s, counts) = reward(s, shares) + discount * sum over s' of probability(s' | s, shares) * V(s').

One network gives the rewards, and each state variable's next level as a few weighted branches.
Both targets stand still, unlike bootstrapped ones, and like states teach one another. The kinks
where a level meets its bounds, which is where large teams often settle, come out exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor

from rllib_delac.critics.factored.compiled import CompiledOutcomes
from rllib_delac.critics.factored.network import BRANCHES, OutcomeNet
from rllib_delac.fast.moves import LOG_FLOOR
from rllib_delac.networks.modules import TargetScale
from team_symmetric_envs.envs.scenario import level_features
from team_symmetric_envs.games.counts import Ints
from team_symmetric_envs.games.rules import Outcomes

SHARE_GAIN, LEVEL_GAIN = 4.0, 3.0
# A variable with more levels is read as a number alone, since each level is seldom seen.
MAX_NAMED_LEVELS = 8


class FactoredModule(TorchRLModule):
    states: Tensor
    levels: Tensor
    tops: Tensor

    def setup(self) -> None:
        settings = self.model_config
        self.sizes, self.team_sizes = tuple(settings["levels"]), settings["team_sizes"]
        numbers, *named = level_features(self.sizes, MAX_NAMED_LEVELS)
        levels = numbers * (np.array(self.sizes) - 1)
        for name, array in (
            ("states", np.hstack([LEVEL_GAIN * (numbers - 0.5), *named])),
            ("levels", levels.round()),
            ("tops", np.array(self.sizes)[:, None] - 1),
        ):
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32), persistent=False)
        self._centre = np.concatenate([np.full(a, 1 / a) for a in settings["num_actions"]])
        hidden, teams = [2 * width for width in settings["fcnet_hiddens"]], len(self.team_sizes)
        self.net = OutcomeNet(
            self.states.shape[1] + len(self._centre), hidden, teams, len(self.sizes)
        )
        self.mean_net = make_target_network(self.net)  # A running mean, for steadier games.
        self.scale = TargetScale(teams)

    def encode(self, counts: Sequence[Ints]) -> np.ndarray:
        """Each team's counts (B, A_i) as the network's inputs (B, N)."""
        shares = np.hstack([team / team.dot(np.ones(team.shape[1]))[:, None] for team in counts])
        return (SHARE_GAIN * (shares - self._centre)).astype(np.float32)

    def inputs(self, states: Tensor, shares: Tensor) -> Tensor:
        return torch.hstack([self.states.index_select(0, states), shares])

    def predict(
        self, states: Tensor, shares: Tensor, net: OutcomeNet | CompiledOutcomes
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Standardised rewards (m, B), and each branch's probability and level, both (V, K, B)."""
        rewards, logits, moves = net.forward(self.inputs(states, shares))
        now = self.levels.index_select(0, states).T[:, None]
        return rewards, logits.softmax(dim=1), now + moves

    def clipped(self, levels: Tensor) -> Tensor:
        return torch.minimum(levels.clamp(min=0), self.tops[..., None])

    @torch.no_grad()
    def outcomes(
        self, states: Ints, counts: Sequence[Ints], net: CompiledOutcomes | None = None
    ) -> Outcomes:
        """What the critic expects of each step, in the form that a scenario's own rules take.

        `net` is `mean_net` on the compiled path.
        """
        at, shares = (
            torch.from_numpy(a).to(self.tops.device) for a in (states, self.encode(counts))
        )
        outputs, odds, unclipped = self.predict(at, shares, net or self.mean_net)
        probs, levels = (
            x.flatten(0, 1).double().numpy(force=True) for x in (odds, self.clipped(unclipped))
        )
        # Rounding in the probabilities' sum would outweigh one player in a large team.
        by_variable = probs.reshape(len(self.sizes), BRANCHES, -1)
        by_variable /= by_variable.sum(axis=1, keepdims=True)
        rewards = self.scale.to_values(outputs.numpy(force=True).T).T
        return Outcomes(rewards, probs, levels, BRANCHES * np.arange(len(self.sizes) + 1))


def move_loss(probs: Tensor, levels: Tensor, reached: Tensor) -> tuple[Tensor, Tensor]:
    """The ranked probability score of branches (V, K, B) for the levels (V, B) that were reached.

    It sums, over each threshold between two levels, the squared error in the probability of passing
    it. That equals E|X - y| - E|X - X'| / 2, which needs no sum over the levels. The last term is
    returned too: it is the score that noise alone would give.
    """
    miss = (probs * (levels - reached[:, None]).abs()).sum(dim=1)
    low = levels.detach().floor()
    up = levels - low
    # Two draws that round within one interval lie further apart than their means do.
    alike = low[:, :, None] == low[:, None]
    a, b = up[:, :, None], up[:, None]
    apart = torch.where(alike, a + b - 2 * a * b, (levels[:, :, None] - levels[:, None]).abs())
    noise = (probs[:, :, None] * probs[:, None] * apart).sum(dim=(1, 2)) / 2
    return miss - noise, noise.detach()


def log_loss(probs: Tensor, levels: Tensor, reached: Tensor) -> Tensor:
    """The log score of the same branches, with a floor under each probability. Shape (V, B).

    It learns more from a step than `move_loss` does, but cannot find a branch that is far off. The
    sum over the levels makes up for the floor, so that the true probabilities still score best.
    """
    low = levels.detach().floor()
    at, up = torch.cat([low, low + 1], dim=1), levels - low
    weights = torch.cat([probs * (1 - up), probs * up], dim=1)
    alike = (at[:, :, None] == at[:, None]).float()
    each = ((alike * weights[:, None]).sum(dim=2) / LOG_FLOOR).log1p() / alike.sum(dim=2)
    hit = (weights * (at == reached[:, None])).sum(dim=1)
    return -(hit + LOG_FLOOR).log() - LOG_FLOOR * each.sum(dim=1)
