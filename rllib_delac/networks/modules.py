"""What every team's RLModule can do, and the building blocks of networks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import TorchCategorical, TorchDiagGaussian
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.models.utils import get_activation_fn
from torch import Tensor, nn

from rllib_delac.data.histories import POINTER
from rllib_delac.networks.inputs import ImageEncoder, Inputs, Normaliser, input_layers
from rllib_delac.networks.memory import Recall, TeamMemory
from rllib_delac.networks.starting import copy_weights
from team_symmetric_envs.policies.networks import LOG_DEVIATIONS, Network

FORBIDDEN = -1e9
FIRST_LOG_DEVIATION = -0.5
_TENSORS: WeakKeyDictionary[nn.Module, tuple[list[Tensor], list[Tensor]]] = WeakKeyDictionary()
# A module's view in NumPy, which holds while its weights stay at the address beside it.
_NETWORKS: WeakKeyDictionary[nn.Module, tuple[int, Network]] = WeakKeyDictionary()


def mlp(
    width: int, hidden: Sequence[int], activation: str = "tanh", inputs: Inputs | None = None
) -> nn.Sequential:
    """Input layers and hidden layers only. The caller adds its own output layer."""
    unit = get_activation_fn(activation, framework="torch")
    if inputs and inputs.recalled:
        net = nn.Sequential(recall := Recall(width, inputs))
        width = recall.width
    else:
        net, width = input_layers(width, inputs or Inputs())
    for a, b in pairwise([width, *hidden]):
        net.extend([nn.Linear(a, b), unit()])
    return net


def configured_mlp(
    width: int, settings: Mapping[str, Any], inputs: str = "inputs"
) -> nn.Sequential:
    """`mlp`, as a module's `model_config` describes it."""
    hidden, activation = settings["fcnet_hiddens"], settings["fcnet_activation"]
    return mlp(width, hidden, activation, settings.get(inputs))


def track_inputs(layers: Iterable[nn.Module], rows: np.ndarray) -> None:
    """Show inputs (N, d) to the Normaliser that these layers begin with, if they do."""
    if isinstance(first := next(iter(layers), None), Normaliser):
        first.track(rows)
    elif isinstance(first, Recall):
        track_inputs(first.layers, rows[:, first.skipped :])


@torch.no_grad()
def polyak_update(slow: nn.Module, fast: nn.Module, rate: float) -> None:
    """Move a copy's weights a fraction `rate` of the way to the original's."""
    (weights, statistics), (new_weights, new_statistics) = _tensors(slow), _tensors(fast)
    torch._foreach_lerp_(weights, new_weights, rate)
    for kept, statistic in zip(statistics, new_statistics):
        kept.copy_(statistic)


def _tensors(net: nn.Module) -> tuple[list[Tensor], list[Tensor]]:
    """Its parameters and buffers. Walking a small network costs more than updating it."""
    if net not in _TENSORS:
        _TENSORS[net] = list(net.parameters()), list(net.buffers())
    return _TENSORS[net]


def zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def leaves(*parts: nn.Module) -> list[nn.Module]:
    """The layers of some MLPs, in order."""
    layers = []
    for part in parts:
        children = [] if isinstance(part, ImageEncoder | Recall) else list(part.children())
        layers += leaves(*children) if children else [part]
    return layers


def run_layers(layers: Iterable[nn.Module], x: Tensor) -> Tensor:
    # At these sizes, nested `Module.__call__`s cost as much as the arithmetic.
    for layer in layers:
        x = layer.forward(x)
    return x


def as_network(
    layers: Sequence[nn.Module], head: str, masked: bool, reads: int | None = None
) -> Network:
    """These layers in NumPy. On the CPU it shares their memory."""
    if isinstance(layers[0], Recall):
        layers = [*layers[0].layers, *layers]
    arrays = {}
    for k, layer in enumerate(layers):
        if isinstance(layer, nn.Linear):
            arrays[f"weight{k}"] = layer.weight.numpy(force=True)
            arrays[f"bias{k}"] = layer.bias.numpy(force=True)
        elif isinstance(layer, Normaliser | ImageEncoder):
            arrays |= {f"{type(layer).__name__}.{n}": a for n, a in layer.arrays().items()}
    return Network(head, [type(layer).__name__ for layer in layers], arrays, masked, reads)


def as_memory(memory: TeamMemory) -> Network:
    """The same for an LSTM. Its weights on the inputs are a Linear layer."""
    ends = {"weight": "weight_ih", "bias": "bias_ih"}
    names = {f"{own}{len(memory.inputs)}": name for own, name in ends.items()}
    names |= {"recurrent_weight": "weight_hh", "recurrent_bias": "bias_hh"}
    arrays = {k: memory.lstm.get_parameter(f"{x}_l0").numpy(force=True) for k, x in names.items()}
    inputs = as_network([*memory.inputs, nn.Identity()], "lstm", False, memory.width)
    return replace(
        inputs, layers=[*inputs.layers[:-1], "Linear"], arrays={**inputs.arrays, **arrays}
    )


class TeamModule(TorchRLModule):
    """One team's policy. Sampling, scoring and export all act through `network`."""

    HEAD = "softmax"
    memory: TeamMemory | None

    @property
    def gaussian(self) -> bool:
        """Whether its scores are a mean and a log deviation for each axis of a Box."""
        return isinstance(self.action_space, spaces.Box)

    @property
    def head(self) -> str:
        return "gaussian" if self.gaussian else self.HEAD

    @property
    def reads(self) -> int | None:
        """How much of an observation it reads. A Gaussian head has no use for the mask."""
        return self.model_config.get("reads")

    def cut(self, obs: Any) -> Any:
        """What its layers take of observations (..., d), with the pointer before them if any."""
        return obs[..., : self.reads and self.reads + POINTER * self.is_stateful()]

    def is_stateful(self) -> bool:
        return "memory" in self.model_config

    def get_initial_state(self) -> dict[str, np.ndarray]:
        size = self.model_config["memory"]["size"] if self.is_stateful() else 0
        return {name: np.zeros((1, size), np.float32) for name in "hc" if size}

    def policy_parts(self) -> Sequence[nn.Module]:
        """The MLPs that lead from an observation to one score per action, if there are any."""
        return []

    @cached_property
    def policy_layers(self) -> list[nn.Module]:
        return leaves(*self.policy_parts())

    def actor_parameters(self) -> list[nn.Parameter]:
        return [p for layer in self.policy_layers for p in layer.parameters()]

    def start_policy(self) -> None:
        """Build its memory, if it has one. Play as the config says to start, or else uniformly."""
        self.memory = TeamMemory(**self.model_config["memory"]) if self.is_stateful() else None
        if given := self.model_config.get("initial_network"):
            copy_weights(given, self._as_network(), self.modules())
            return
        output, initial = self.policy_layers[-1], self.model_config["initial_strategy"]
        assert isinstance(output, nn.Linear)
        zeroed(output)
        if self.gaussian:
            output.bias.data.chunk(2)[1].fill_(FIRST_LOG_DEVIATION)
        elif initial:
            logs = torch.tensor(initial, dtype=torch.float32).clamp(min=1e-6).log()
            output.bias.data.copy_(logs - logs.mean())

    def fitting(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """Another run's state, without any critic of its own that has another shape here."""
        policy = {t.data_ptr() for layer in self.policy_layers for t in layer.state_dict().values()}
        others = {k: t.shape for k, t in self.state_dict().items() if t.data_ptr() not in policy}
        return {k: x for k, x in state.items() if others.get(k, x.shape) == x.shape}

    def masked(self, scores: Tensor, obs: Tensor) -> Tensor:
        if not self.model_config["masked"]:
            return scores
        return scores.masked_fill(obs[..., -scores.shape[-1] :] == 0, FORBIDDEN)

    def masked_array(self, scores: np.ndarray, obs: np.ndarray) -> np.ndarray:
        if not self.model_config["masked"]:
            return scores
        return np.where(obs[..., -scores.shape[-1] :] == 0, np.float32(FORBIDDEN), scores)

    def scores(self, obs: Tensor) -> Tensor:
        """Logits or Q-values. Shape (..., d) -> (..., A)."""
        outputs = run_layers(self.policy_layers, self.cut(obs) if self.gaussian else obs)
        return self._from_outputs(outputs, obs)

    def _from_outputs(self, outputs: Tensor, obs: Tensor) -> Tensor:
        if not self.gaussian:
            return self.masked(outputs, obs)
        means, logs = outputs.chunk(2, dim=-1)
        return torch.cat([means, logs.clamp(*LOG_DEVIATIONS)], dim=-1)

    def network(self) -> Network:
        """The policy in NumPy. On the CPU it shares this module's memory."""
        last: Any = self.policy_layers[-1]
        if not last.bias.is_cpu:
            return self._as_network()
        if self not in _NETWORKS or _NETWORKS[self][0] != last.bias.data_ptr():
            _NETWORKS[self] = last.bias.data_ptr(), self._as_network()
        return _NETWORKS[self][1]

    def _as_network(self) -> Network:
        own = as_network(self.policy_layers, self.head, self.model_config["masked"], self.reads)
        return replace(own, memory=as_memory(self.memory)) if self.memory else own

    def _forward_inference(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Tensor]:
        if self.is_stateful():
            return self._forward_in_time(batch)
        obs = batch[Columns.OBS]
        logs = np.log(self.network().strategies(obs.numpy(force=True)) + 1e-300)
        return {Columns.ACTION_DIST_INPUTS: torch.as_tensor(logs, dtype=obs.dtype).to(obs.device)}

    def _forward_exploration(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Tensor]:
        if self.gaussian and not self.is_stateful():
            return {Columns.ACTION_DIST_INPUTS: self.scores(batch[Columns.OBS])}
        return self._forward_inference(batch)

    def _forward_in_time(self, batch: dict[str, Any]) -> dict[str, Any]:
        """As RLlib calls a stateful module: `obs` is (B, T, d), and each state is (B, 1, H)."""
        assert self.memory
        obs, (recall, *layers) = batch[Columns.OBS], self.policy_layers
        assert isinstance(recall, Recall)
        before = [batch[Columns.STATE_IN][name].transpose(0, 1).contiguous() for name in "hc"]
        seen = self.memory.inputs(obs[..., : self.memory.width].transpose(0, 1))
        outputs, after = self.memory.lstm(seen, before)
        inputs = torch.cat([recall.layers(obs[..., : self.reads]), outputs.transpose(0, 1)], dim=2)
        logits = self._from_outputs(run_layers(layers, inputs), obs)
        if self.head == "greedy":
            logits = FORBIDDEN * (1.0 - nn.functional.one_hot(logits.argmax(2), logits.shape[2]))
        states = {name: state.transpose(0, 1) for name, state in zip("hc", after)}
        return {Columns.ACTION_DIST_INPUTS: logits, Columns.STATE_OUT: states}

    def get_inference_action_dist_cls(self) -> type:
        return TorchDiagGaussian if self.gaussian and self.is_stateful() else TorchCategorical

    def get_train_action_dist_cls(self) -> type:
        return TorchDiagGaussian if self.gaussian else TorchCategorical

    get_exploration_action_dist_cls = get_train_action_dist_cls


class TargetScale(nn.Module):
    """A value is `mean + deviation * output`, so that networks fit targets of about unit size."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, size: int = 1) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("deviation", torch.ones(size))

    def track(self, mean: Any, deviation: Any, rate: float) -> None:
        """Move a fraction `rate` of the way to new statistics."""
        old_mean, old_deviation = self.numbers()
        # Equal targets say nothing of the scale.
        deviation = np.where(deviation > 1e-12 * np.abs(mean) + 1e-30, deviation, old_deviation)
        self.mean.copy_(torch.from_numpy(old_mean + rate * (mean - old_mean)))
        self.deviation.copy_(torch.from_numpy(old_deviation + rate * (deviation - old_deviation)))

    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.mean.tolist()), np.array(self.deviation.tolist())

    def to_values(self, outputs: np.ndarray) -> np.ndarray:
        mean, deviation = self.numbers()
        return mean + deviation * outputs

    def to_outputs(self, values: np.ndarray) -> np.ndarray:
        mean, deviation = self.numbers()
        return (values - mean) / deviation
