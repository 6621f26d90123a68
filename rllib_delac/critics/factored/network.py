"""The factored critic's network."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, silu

from rllib_delac.networks.modules import zeroed

BRANCHES = 3
# Against a variable's shared move: how fast its branches learn to vary, and learn their constants.
OFFSET_GAIN, CONSTANT_GAIN = 0.1, 3.0
SHARED_DECAY, OFFSET_DECAY = 3.0, 5.0


class Trunk(nn.Module):
    """Smooth layers, then one with sharp bends for the rules' kinks.

    A quarter of the units are products of two linear maps of the inputs. Rules multiply shares,
    and other units flatten such products at the simplex's corners, where teams often play.
    """

    def __init__(self, width: int, hidden: Sequence[int]) -> None:
        super().__init__()
        products = max(1, min(hidden) // 4)
        self.factors = nn.Linear(width, 2 * products)
        self.layers = nn.ModuleList(
            nn.Linear(a, b - products) for a, b in zip([width, *hidden], hidden)
        )

    def forward(self, x: Tensor) -> Tensor:
        products = torch.mul(*self.factors.forward(x).chunk(2, dim=1))
        for number, layer in enumerate(self.layers, 1):
            unit = relu if number == len(self.layers) else silu
            x = torch.hstack([unit(layer.forward(x)), products])
        return x


class OutcomeNet(nn.Module):
    """It leans toward the simplest account of noisy moves, since regret turns on their gradients.

    A variable's branches share one move. How their probabilities and offsets vary is learned
    slowly. And as moves and rewards tend to follow the same flows, the moves also read the
    predicted rewards.
    """

    gains: Tensor

    def __init__(self, width: int, hidden: Sequence[int], teams: int, variables: int) -> None:
        super().__init__()
        self.shape = (variables, 1 + 2 * BRANCHES)  # The shared move, the logits, the offsets.
        outputs = math.prod(self.shape)
        self.trunk = Trunk(width, hidden)
        self.rewards = zeroed(nn.Linear(hidden[-1], teams))
        self.curved = nn.Parameter(torch.zeros(outputs, hidden[-1]))
        self.straight = nn.Parameter(torch.zeros(outputs, width + teams))
        start, gains = torch.zeros(self.shape), torch.full(self.shape, OFFSET_GAIN)
        start[:, -BRANCHES:] = torch.linspace(-1, 1, BRANCHES)  # If alike, they would stay alike.
        gains[:, 0] = 1
        self.constant = nn.Parameter(start.view(-1, 1) / CONSTANT_GAIN)
        self.register_buffer("gains", gains.view(-1, 1), persistent=False)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rewards (m, B), and each branch's logit and move, both (V, K, B)."""
        features = self.trunk.forward(inputs)
        rewards = self.rewards.forward(features)
        direct = torch.hstack([inputs, rewards.detach()])
        varying = torch.addmm(self.curved @ features.T, self.straight, direct.T)
        outputs = (self.gains * varying + CONSTANT_GAIN * self.constant).view(*self.shape, -1)
        return rewards.T, *branches_of(outputs)

    @torch.no_grad()
    def decay(self, rate: float) -> None:
        """Weight decay at this learning rate. The shared move's straight part has none."""
        curved, straight = (w.view(*self.shape, -1) for w in (self.curved, self.straight))
        curved[:, 0] *= math.exp(-SHARED_DECAY * rate)
        curved[:, 1:] *= math.exp(-OFFSET_DECAY * rate)
        straight[:, 1:] *= math.exp(-OFFSET_DECAY * rate)


def branches_of(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Shape (V, 1 + 2 K, B) -> each branch's logit and move."""
    shared, logits, offsets = outputs.split([1, BRANCHES, BRANCHES], dim=1)
    return logits, shared + offsets
