"""Adam for very small networks, where the cost is per tensor and not per number."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch._utils import _flatten_dense_tensors

from rllib_delac.fast.layers import adam


class FlatAdam(torch.optim.Optimizer):
    """The same updates as `torch.optim.Adam`. The parameters become views of one flat tensor."""

    def __init__(self, parameters: Sequence[nn.Parameter], betas: tuple[float, float]) -> None:
        self.parameters = list(parameters)
        self._flat = nn.utils.parameters_to_vector(self.parameters).detach()
        nn.utils.vector_to_parameters(self._flat, self.parameters)
        super().__init__([self._flat], {"lr": 0.0, "betas": betas, "eps": 1e-8})
        zeros = torch.zeros_like(self._flat)
        self.state[self._flat] = {"step": 0, "mean": zeros, "square": zeros.clone()}

    def descend(self, gradients: Sequence[Tensor], clip: float | None = None) -> None:
        """One step along these gradients, one per parameter, with their norm held to `clip`."""
        gradient = _flatten_dense_tensors(gradients) if gradients[1:] else gradients[0].ravel() + 0
        if clip is not None:
            gradient *= (clip / (gradient.norm() + 1e-6)).clamp(max=1)
        group, state = self.param_groups[0], self.state[self._flat]
        first, second = group["betas"]
        state["mean"].lerp_(gradient, 1 - first)
        state["square"].lerp_(gradient.square_(), 1 - second)
        rate, epsilon = self._advance()
        self._flat.addcdiv_(state["mean"], state["square"].sqrt().add_(epsilon), value=-rate)

    def share_gradients(self) -> dict[Tensor, np.ndarray]:
        """Each parameter's part of the gradient that `descend_shared` follows. On a CPU only."""
        state = self.state[self._flat]
        arrays = self._flat, torch.zeros_like(self._flat), state["mean"], state["square"]
        self._arrays = [tensor.numpy() for tensor in arrays]
        parts = np.split(self._arrays[1], np.cumsum([p.numel() for p in self.parameters]))
        return {p: part.reshape(p.shape) for p, part in zip(self.parameters, parts)}

    def descend_shared(self, clip: float | None = None) -> None:
        """`descend`, compiled. The shared gradient is zero afterwards."""
        weights, gradient, mean, square = self._arrays
        first, second = map(float, self.param_groups[0]["betas"])
        shrink = (
            1.0 if clip is None else min(1.0, clip / (math.sqrt(gradient.dot(gradient)) + 1e-6))
        )
        adam(weights, gradient, mean, square, shrink, first, second, *self._advance())

    def _advance(self) -> tuple[float, float]:
        """Count a step. Gives its rate and epsilon, which take up the moments' bias."""
        group, state = self.param_groups[0], self.state[self._flat]
        step = state["step"] = int(state["step"]) + 1
        first, second = group["betas"]
        unbias = math.sqrt(1 - second**step)
        return group["lr"] * unbias / (1 - first**step), group["eps"] * unbias

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        self.descend([torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters])

    # torch's own forms of these two import its compiler, which takes seconds.
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.param_groups.append(self.defaults | param_group)

    def state_dict(self) -> dict[str, Any]:
        group = self.param_groups[0] | {"params": [0]}
        return {"state": {0: dict(self.state[self._flat])}, "param_groups": [group]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Only the moments. The config owns the rest, which RLlib's checkpoints would round."""
        saved, state = state_dict["state"][0], self.state[self._flat]
        state["step"] = int(saved["step"])
        state["mean"].copy_(saved["mean"])
        state["square"].copy_(saved["square"])
