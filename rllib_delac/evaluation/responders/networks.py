"""The networks that neural responders fit, and the response that they make of one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor, nn

from rllib_delac.evaluation.responders.extra_inputs import Distances, Nearness
from rllib_delac.fast.optimiser import FlatAdam
from rllib_delac.networks.inputs import Inputs
from rllib_delac.networks.modules import (
    as_network,
    leaves,
    mlp,
    polyak_update,
    run_layers,
    track_inputs,
    zeroed,
)
from team_symmetric_envs.envs.outside.observations import Span
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.policies.networks import Network

HIDDEN, RATE, IMAGE_RATE, AVERAGING = (128, 128), 3e-3, 1e-3, 0.02
FLOOR_MASS = 0.15  # Lets a response take up actions that the policy never plays.
MINIBATCH, _MINIBATCH_NUMBERS = 256, 2**18
_NONE = Distances()


@dataclass(frozen=True)
class Advantages:
    """An `Adjust`. The network's outputs are a baseline, and then each action's advantage."""

    network: Network
    team: TeamSpec
    temperature: float
    extra: Distances | Nearness
    greedy: bool = False

    @property
    def on_grid(self) -> bool:
        return isinstance(self.extra, Distances) and bool(self.extra)

    def __call__(self, obs: np.ndarray, indices: Ints, policy: Floats) -> Floats:
        advantages = self.network.outputs(self.extra(obs))[:, 1:]
        return self.probs(advantages, policy, self.team.allowed(obs))

    def probs(self, advantages: np.ndarray, policy: Floats, allowed: np.ndarray) -> Floats:
        floor = FLOOR_MASS / allowed.sum(axis=1, keepdims=True).clip(min=1)
        logits = np.where(allowed, np.log(policy + floor) + advantages / self.temperature, -1e30)
        if self.greedy:
            return (logits.argmax(axis=1)[:, None] == np.arange(policy.shape[1])).astype(float)
        return softmax(logits, axis=1)


class Regressor:
    """One of the trainer's networks, with its optimiser and a running average of its weights."""

    def __init__(
        self,
        sample: np.ndarray,
        spans: list[Span],
        outputs: int,
        seed: int,
        hidden: Sequence[int] = HIDDEN,
        extra: Distances | Nearness = _NONE,
    ) -> None:
        images = [span for span in spans if span.image]
        spans, sample = [*spans, *extra.spans(sample.shape[1])], extra(sample)
        self._extra = extra
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self._net = mlp(sample.shape[1], hidden, "silu", Inputs(spans, images))
            self._net.append(zeroed(nn.Linear(hidden[-1], outputs)))
        track_inputs(self._net, sample)
        self.average, self._updates = copy.deepcopy(self._net).requires_grad_(False), 0
        self._optimiser = FlatAdam(list(self._net.parameters()), (0.9, 0.99))
        self._rate = IMAGE_RATE if images else RATE
        self.minibatch = int(np.clip(_MINIBATCH_NUMBERS // sample.shape[1], 16, MINIBATCH))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self.predict(inputs.__getitem__, len(inputs))

    def predict(self, inputs: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        parts = (slice(k, k + 8 * self.minibatch) for k in range(0, count, 8 * self.minibatch))
        return np.concatenate([self._run(self.average, inputs(part)).numpy() for part in parts])

    def descend(self, inputs: np.ndarray, error: Callable[[Tensor], Tensor], rate: float) -> None:
        """One step on the mean square of `error(outputs)`, at this share of the full rate."""
        loss = error(self._run(self._net, inputs)).square().mean()
        self._optimiser.param_groups[0]["lr"] = rate * self._rate
        self._optimiser.descend(torch.autograd.grad(loss, self._optimiser.parameters))
        self._updates += 1
        polyak_update(self.average, self._net, max(AVERAGING, 4 / (self._updates + 3)))

    @torch.no_grad()
    def shrink(self, decay: float, lasso: float) -> None:
        """One step of weight decay, and of a group lasso that drops inputs of no use."""
        weights = [layer.weight for layer in self._net if isinstance(layer, nn.Linear)]
        torch._foreach_mul_(weights, 1 - decay * self._rate)
        weights[0] *= (1 - lasso * self._rate / weights[0].norm(dim=0).clamp(min=1e-6)).clamp(min=0)

    def response(self, team: TeamSpec, temperature: float) -> Advantages:
        network = as_network(leaves(self.average), "greedy", team.masked)
        return Advantages(network.copy(), team, temperature, self._extra)

    def _run(self, net: nn.Sequential, inputs: np.ndarray) -> Tensor:
        return run_layers(net, tensor(self._extra(inputs)))


def difference(targets: Tensor, outputs: Tensor) -> Tensor:
    return outputs - targets


def tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.astype(np.float32, copy=False))
