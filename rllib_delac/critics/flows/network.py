"""The flow critic's network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rllib_delac.networks.modules import mlp, run_layers, zeroed

SHARE_GAIN, BIAS_GAIN, SCORE_GAIN = 3.0, 3.0, 0.25
SMALL_SHARE = 0.02  # Shares are also read as roots, since crowding bends rules most near zero.
LOCAL_UNITS, LOCAL_GAIN = 32, 3.0


class FlowNet(nn.Module):
    """It has S states and C cells, of all teams. No team has more than X states.

    Two parts read everything. A third reads, for each state, only each team's share in the state of
    that number. States are often places, and what it learns of one then serves for all.
    """

    source: Tensor  # (C,): each cell's state.
    slot: Tensor  # (C,): its place among the local outputs.
    alongside: Tensor  # (S * m,): those states of each team, its own first. S stands for none.

    def __init__(
        self, horizon: int, hidden: Sequence[int], states: Sequence[int], actions: Sequence[int]
    ) -> None:
        super().__init__()
        teams, total, self._widest = len(states), sum(states), max(states)
        choices, firsts = np.repeat(actions, states), np.cumsum([0, *states])
        source, outputs = np.repeat(np.arange(total), choices), self._widest + max(actions)
        slot = source * outputs + self._widest + np.concatenate(list(map(np.arange, choices)))
        alongside = [
            firsts[other] + number if number < states[other] else total
            for team in range(teams)
            for number in range(states[team])
            for other in np.roll(range(teams), -team)
        ]
        for name, index in (("source", source), ("slot", slot), ("alongside", alongside)):
            self.register_buffer(name, torch.tensor(index), persistent=False)
        width = horizon + 2 * (len(source) + total)
        self.paying, self.moving = (mlp(width, hidden, "silu") for _ in range(2))
        self.local = mlp(2 * teams, [LOCAL_UNITS] * 2, "silu")
        self.local_outputs = nn.Parameter(torch.zeros(total, LOCAL_UNITS, outputs))
        self.rates = zeroed(nn.Linear(hidden[-1] + width, len(source) + teams))
        # A branch's score has a part of its own, and one that its state's other actions share.
        self.own = nn.Parameter(torch.zeros(self._widest, len(source), hidden[-1] + 1))
        self.shared = nn.Parameter(torch.zeros(total * outputs, hidden[-1] + 1))

    def forward(
        self, clock: Tensor, cells: Tensor, states: Tensor, targets: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From the time, and shares by cell and by state, with each branch's `targets` (K, C).

        Gives each cell's pay (B, C), pay that is no cell's (B, m), and the scores (B, K, C).
        """
        inputs = torch.hstack([clock, _read(torch.hstack([cells, states]))])
        beside = nn.functional.pad(states, (0, 1)).T.index_select(0, self.alongside)
        near = LOCAL_GAIN * _read(beside.view(states.shape[1], -1, len(states)).mT)
        local = (run_layers(self.local, near) @ self.local_outputs).transpose(0, 1).flatten(1)
        rates = self.rates.forward(torch.hstack([run_layers(self.paying, inputs), inputs]))
        pairs = self.pairs(targets)
        weights = self.own[: len(targets)].flatten(0, 1) + self.shared.index_select(0, pairs)
        features = nn.functional.pad(run_layers(self.moving, inputs), (0, 1), value=BIAS_GAIN)
        scores = SCORE_GAIN * (features @ weights.T + local.index_select(1, pairs))
        pay = SHARE_GAIN * (rates[:, : cells.shape[1]] + local.index_select(1, self.slot))
        return pay, rates[:, cells.shape[1] :], scores.view(-1, *targets.shape)

    def pairs(self, targets: Tensor) -> Tensor:
        """Each branch's place among the local outputs, by the states that it joins. (K * C,)."""
        return (self.source * self.local_outputs.shape[2] + targets % self._widest).flatten()


def sparsemax(scores: np.ndarray) -> np.ndarray:
    """The nearest probabilities to `scores` (B, K, C), over K: Martins and Astudillo (2016).

    A softmax never reaches 0, so it would credit agents with effects on moves that cannot happen.
    """
    inside = (scores > scores.max(axis=1, keepdims=True) - 1).astype(scores.dtype)
    for _ in range(scores.shape[1] - 2):
        inside *= scores > _mean(scores, inside, 1)
    return inside * np.maximum(scores - _mean(scores, inside, 1), 0)


def through_sparsemax(grads: np.ndarray, probs: np.ndarray) -> np.ndarray:
    """Gradients by the `probs` that it gave -> by its scores."""
    inside = (probs > 0).astype(grads.dtype)
    return inside * (grads - _mean(grads, inside))


def _mean(values: np.ndarray, inside: np.ndarray, less: float = 0) -> np.ndarray:
    """Over the branches that are `inside`, with `less` taken off their sum."""
    return ((values * inside).sum(axis=1, keepdims=True) - less) / inside.sum(axis=1, keepdims=True)


def _read(shares: Tensor) -> Tensor:
    return torch.cat([SHARE_GAIN * shares, SHARE_GAIN * (shares + SMALL_SHARE).sqrt() - 1], dim=-1)
