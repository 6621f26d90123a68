"""RLModules that a user might write."""

from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import nn


class Residual(TorchRLModule):
    def setup(self):
        width = self.model_config.get("width", 16)
        self.first = nn.Linear(self.observation_space.shape[0], width)
        self.network = nn.Sequential(nn.LayerNorm(width), nn.GELU(), nn.Dropout(0.1))
        self.last = nn.Linear(width, int(self.action_space.n))
        self.unused = nn.Linear(1, 1)

    def _forward(self, batch, **kwargs):
        x = self.first(batch["obs"])
        return {"action_dist_inputs": self.last(x + self.network(x))}


class Untraceable(Residual):
    def _forward(self, batch, **kwargs):
        return super()._forward({"obs": batch["obs"].cumsum(dim=1)})
