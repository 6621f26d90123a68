"""Q = head(state, each team's mean over agents of f(observation, action)).

Swapping two teammates' observations and actions together changes nothing. If f were the action's
one-hot code, this would be the paper's critic over counts.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.apis import TargetNetworkAPI
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn

from rllib_delac.networks.modules import TargetScale, mlp, run_layers, zeroed

FEATURES = 32


class TeamFeatures(nn.Module):
    """f: a code for the observation, times a matrix that all actions share and one for each."""

    def __init__(self, encoder: nn.Sequential, width: int, actions: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.matrices = nn.Parameter(torch.randn(1 + actions, width + 1, FEATURES) * width**-0.5)

    def codes(self, obs: Tensor) -> Tensor:
        """Shape (K, d) -> (K, H)."""
        return nn.functional.pad(run_layers(self.encoder, obs), (0, 1), value=1.0)

    def each(self, obs: Tensor) -> Tensor:
        """f for every action. Shape (K, d) -> (K, A, F)."""
        return torch.einsum("kh,ahf->kaf", self.codes(obs), self._by_action())

    def pooled(self, obs: Tensor, index: Tensor, shares: Tensor) -> Tensor:
        """The mean of f, where the rows (B, R) index `obs` and have `shares` (B, R, A) of a team.

        Pooling the codes first spares a product for each row and action.
        """
        codes = self.codes(obs).index_select(0, index.flatten()).view(*index.shape, -1)
        return (shares.mT @ codes).flatten(1) @ self._by_action().flatten(0, 1)

    def _by_action(self) -> Tensor:
        return self.matrices[1:] + self.matrices[:1]


class EmbeddedFeatures(TeamFeatures):
    """For many actions. Each has a vector in place of a matrix, which gates the code's features."""

    def __init__(self, encoder: nn.Sequential, width: int, actions: int) -> None:
        super().__init__(encoder, width, 1)
        self.vectors = nn.Parameter(torch.randn(actions, FEATURES))

    def pooled(self, obs: Tensor, index: Tensor, shares: Tensor) -> Tensor:
        shared, gated = (self.codes(obs) @ self.matrices)[:, index]
        return (shares.sum(dim=2, keepdim=True) * shared + shares @ self.vectors * gated).sum(dim=1)


class DeepSets(nn.Module):
    teams: Any  # A TeamFeatures for each team.
    centre: Tensor
    spread: Tensor

    def __init__(self, state_width: int, settings: Mapping[str, Any]) -> None:
        super().__init__()
        hidden, activation = settings["fcnet_hiddens"], settings["fcnet_activation"]
        self.teams = nn.ModuleList()
        for width, actions, inputs in settings["teams"]:
            many = actions > settings.get("most_matrices", actions)
            encoder = mlp(width, hidden, activation, inputs)
            self.teams.append(
                (EmbeddedFeatures if many else TeamFeatures)(encoder, hidden[-1], actions)
            )
        self.state = nn.Sequential()
        if state_width:
            self.state = mlp(state_width, hidden[:1], activation, settings["inputs"])
            self.state.append(nn.Linear(hidden[0], FEATURES))
        pooled = FEATURES * len(self.teams)
        self.head = mlp(pooled + FEATURES * bool(state_width), [2 * h for h in hidden], activation)
        self.head.append(zeroed(nn.Linear(2 * hidden[-1], len(self.teams))))
        self.register_buffer("centre", torch.zeros(pooled))
        self.register_buffer("spread", torch.ones(pooled))

    def context(self, state: Tensor) -> Tensor:
        return run_layers(self.state, state)

    def outputs(self, pooled: Tensor, context: Tensor) -> Tensor:
        """Standardised values, from all teams' means side by side. Shape (..., m F) -> (..., m)."""
        x = (pooled - self.centre) / self.spread
        if context.shape[-1]:
            x = torch.cat([x, context.expand(*x.shape[:-1], -1)], dim=-1)
        return run_layers(self.head, x)

    def pool(self, rows: Sequence[Sequence[Tensor]]) -> Tensor:
        """`rows` holds each team's arguments to `TeamFeatures.pooled`."""
        return torch.hstack([team.pooled(*its) for team, its in zip(self.teams, rows)])

    @torch.no_grad()
    def track(self, pooled: Tensor, rate: float) -> None:
        """A large team's mean barely moves, so the head sees it standardised."""
        self.centre.lerp_(pooled.mean(dim=0), rate)
        self.spread.lerp_((pooled - self.centre).square().mean(dim=0).sqrt() + 1e-4, rate)


class DeepSetsModule(TorchRLModule, TargetNetworkAPI):
    def setup(self) -> None:
        self.net = DeepSets(self.observation_space.shape[0], self.model_config)
        self.scale = TargetScale(len(self.net.teams))

    def make_target_networks(self) -> None:
        self.target = make_target_network(self.net)

    def get_target_network_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.net, self.target)]

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Tensor]:
        return _forward(self.net, batch)

    def forward_target(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        return _forward(self.target, batch)

    @torch.no_grad()
    def rescale(self, mean: np.ndarray, deviation: np.ndarray, rate: float, keep: bool) -> None:
        """Track the targets' statistics. With `keep` it is PopArt, which changes no value."""
        old_mean, old_deviation = self.scale.mean.clone(), self.scale.deviation.clone()
        self.scale.track(mean, deviation, rate)
        ratio = old_deviation / self.scale.deviation
        for net in (self.net, self.target) if keep else ():
            last: Any = net.head[-1]
            last.weight.mul_(ratio[:, None])
            last.bias.mul_(ratio).add_((old_mean - self.scale.mean) / self.scale.deviation)


def _forward(net: DeepSets, batch: Mapping[str, Any]) -> dict[str, Tensor]:
    return {"outputs": net.outputs(net.pool(batch["rows"]), net.context(batch["state"]))}
