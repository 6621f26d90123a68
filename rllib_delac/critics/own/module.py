"""For each team, networks for one agent's reward, for what follows it, and for its value."""

from __future__ import annotations

from typing import Any

from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import nn

from rllib_delac.networks.modules import TargetScale, mlp, zeroed


class OwnModule(TorchRLModule):
    """`net[team][part]`. `mean_net` is its running mean, which stage games and targets use."""

    net: Any

    def setup(self) -> None:
        settings = self.model_config
        hidden, activation = settings["fcnet_hiddens"], settings["fcnet_activation"]

        def part(width: int, outputs: int, inputs: Any) -> nn.Sequential:
            layers = mlp(width, hidden, activation, inputs)
            return layers.append(zeroed(nn.Linear(hidden[-1], outputs)))

        self.net = nn.ModuleList(
            nn.ModuleDict({name: part(a, b, inputs) for name, (a, b) in parts.items()})
            for parts, inputs in settings["teams"]
        )
        self.mean_net = make_target_network(self.net)
        self.scale = TargetScale(len(self.net))
