"""Q(time, shares) = reward(time, shares) + discount * V(the shares that flow on).

A *cell* is an own state and an action, and all teams' cells lie side by side. From the time and
each cell's share of its team, one network gives the rewards, and another where each cell's agents
go. V needs no network of its own: it is what the later steps pay.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor

from rllib_delac.critics.flows.network import FlowNet
from rllib_delac.networks.modules import FORBIDDEN, TargetScale


class FlowModule(TorchRLModule):
    """A cell's *branches* are the states that its agents have been seen to reach."""

    team_of: Tensor  # (C, m), one-hot.
    state_of: Tensor  # (C, all states), one-hot.
    targets: Tensor  # (K, C): each branch's state. A cell that was never played stays.
    found: Tensor  # (C,): how many branches each has.

    def setup(self) -> None:
        settings = self.model_config
        states, actions = settings["own_states"], settings["num_actions"]
        self.horizon, teams = settings["horizon"], len(states)
        source = np.repeat(np.arange(sum(states)), np.repeat(actions, states))
        owner = np.repeat(np.arange(teams), np.multiply(states, actions))
        for name, index in (("team_of", owner), ("state_of", source)):
            self.register_buffer(name, torch.eye(index.max() + 1)[index], persistent=False)
        self.register_buffer("targets", torch.tensor(source).repeat(max(states), 1))
        self.register_buffer("found", torch.zeros(len(source), dtype=torch.int64))
        hidden = [2 * width for width in settings["fcnet_hiddens"]]
        self.net = FlowNet(self.horizon, hidden, states, actions)
        self.mean_net = make_target_network(self.net)  # A running mean, for steadier games.
        self.scale = TargetScale(teams)

    @property
    def branches(self) -> int:
        return max(1, int(self.found.max()))

    def by_branch(self, flows: Sequence[np.ndarray]) -> np.ndarray:
        """Each team's flows (B, X, A, X) by branch (B, K, C). New branches are added."""
        targets, found = (x.numpy(force=True).copy() for x in (self.targets, self.found))
        teams, cell, state = [], 0, 0
        for team in (team.reshape(len(team), -1, team.shape[3]) for team in flows):
            own = slice(cell, cell + team.shape[1])
            for c, reached in np.argwhere(team.any(axis=0)) + np.array([cell, state]):
                if reached not in targets[: found[c], c]:
                    targets[found[c], c], found[c] = reached, found[c] + 1
            teams.append((team, own, state))
            cell, state = own.stop, state + team.shape[2]
        self.targets.copy_(torch.from_numpy(targets))
        self.found.copy_(torch.from_numpy(found))
        k = self.branches
        parts = [x[:, np.arange(x.shape[1]), targets[:k, own] - first] for x, own, first in teams]
        return np.concatenate(parts, axis=2) * (np.arange(k)[:, None] < found)

    def predict(self, clock: Tensor, shares: Tensor, net: FlowNet) -> tuple[Tensor, Tensor]:
        """From a one-hot time and shares (B, C): standardised rewards, and scores (B, K, C)."""
        targets = self.targets[: self.branches]
        pay, others, scores = net.forward(clock, shares, shares @ self.state_of, targets)
        scores = scores.masked_fill(self.unknown_branches(), FORBIDDEN)
        return (pay * shares) @ self.team_of + others, scores

    def unknown_branches(self) -> Tensor:
        """Those past each cell's own (K, C)."""
        numbers = torch.arange(self.branches, device=self.found.device)
        return numbers[:, None] >= self.found.clamp(min=1)

    def arrivals(self) -> np.ndarray:
        """The state that each branch reaches, as a one-hot. Shape (K * C, all states)."""
        targets = self.targets[: self.branches].numpy(force=True)
        return np.eye(self.state_of.shape[1], dtype=np.float32)[targets.ravel()]
