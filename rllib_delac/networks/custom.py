"""A user's own RLModule as a team's actor, or as the critic over counts."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.core.columns import Columns
from torch import Tensor, nn

from rllib_delac.errors import SetupError
from rllib_delac.networks.modules import TeamModule
from rllib_delac.networks.tracing import traced
from team_symmetric_envs.policies.networks import Network


class CustomActor(TeamModule):
    """It holds the user's module as `custom`. That is given flat observations, and gives logits."""

    def setup(self) -> None:
        self.width = self.reads or self.observation_space.shape[0]
        sees = spaces.Box(-np.inf, np.inf, (self.width,), np.float32)
        given = {"observation_space": sees, "action_space": self.action_space}
        spec = replace(self.model_config["custom"], **given, inference_only=False)
        self.net, name = nn.Sequential(_Logits(spec.build())), spec.module_class.__name__
        if self.custom.is_stateful():
            raise SetupError(
                f"rl_module_spec's {name} keeps a state, which a custom actor cannot. "
                "Leave it out and set recurrent=True, or stack past observations in the env."
            )
        wanted = 2, 2 * self.action_space.shape[0] if self.gaussian else int(self.action_space.n)
        for forward in (self.custom.forward_train, self.custom.forward_exploration):
            logits = forward({Columns.OBS: self._probe()}).get(Columns.ACTION_DIST_INPUTS)
            if getattr(logits, "shape", None) != wanted:
                raise SetupError(
                    f"rl_module_spec's {name}.{forward.__name__} must give "
                    f"{Columns.ACTION_DIST_INPUTS!r}: {wanted[1]} numbers for each observation."
                )

    @property
    def custom(self) -> Any:
        return self.net[0].module

    @property
    def policy_layers(self) -> list[nn.Module]:
        return list(self.net)

    def actor_parameters(self) -> list[nn.Parameter]:
        return self.parameters_behind(self.scores)

    def parameters_behind(self, output: Callable[[Tensor], Tensor]) -> list[nn.Parameter]:
        """Those of the user's that an output depends on. A module may have other heads."""
        free = [p for p in self.custom.parameters() if p.requires_grad]
        grads = torch.autograd.grad(output(self._probe()).sum(), free, allow_unused=True)
        return [p for p, grad in zip(free, grads) if grad is not None]

    def network(self) -> Network:
        masked, custom = self.model_config["masked"], self.custom
        arrays = {name: x.numpy(force=True) for name, x in self.custom.state_dict().items()}
        return TorchNetwork(
            self.head, [], arrays, masked, self.reads, module=custom, width=self.width
        )

    def _probe(self) -> Tensor:
        return torch.ones(2, self.width, device=_device(self.custom))


class _Logits(nn.Module):
    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module

    def forward(self, obs: Tensor) -> Tensor:
        outputs = self.module.forward_train({Columns.OBS: obs.reshape(-1, obs.shape[-1])})
        return outputs[Columns.ACTION_DIST_INPUTS].reshape(*obs.shape[:-1], -1)


class Values(nn.Module):
    """A user's module that gives each team's value, by RLlib's `ValueFunctionAPI`."""

    def __init__(self, spec: Any, width: int, teams: int) -> None:
        super().__init__()
        space, name = spaces.Box(-np.inf, np.inf, (width,), np.float32), spec.module_class.__name__
        if not hasattr(spec.module_class, "compute_values"):
            raise SetupError(f"rl_module_spec's {name} lacks compute_values, which a critic needs.")
        given = {"observation_space": space, "action_space": spaces.Discrete(teams)}
        self.module = replace(spec, **given, inference_only=False).build()
        if (shape := tuple(self(torch.ones(3, width)).shape)) != (3, teams):
            raise SetupError(
                f"rl_module_spec's {name}.compute_values must give {teams} values for each input, "
                f"one a team. For 3 inputs it gave the shape {shape}."
            )

    def forward(self, inputs: Tensor) -> Tensor:
        return self.module.compute_values({Columns.OBS: inputs}).reshape(len(inputs), -1)


@dataclass(frozen=True, kw_only=True)
class TorchNetwork(Network):
    """It acts by calling the module, with dropout and the like turned off."""

    module: Any
    width: int

    def outputs(self, features: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        obs = torch.tensor(
            features[:, : self.reads], dtype=torch.float32, device=_device(self.module)
        )
        return self._logits(obs).numpy(force=True)

    def copy(self) -> Network:
        """In NumPy, if a policy file can hold all that the module does."""
        own = replace(self, module=copy.deepcopy(self.module).cpu())
        arrays = traced(own._logits, self.width)
        return Network(self.head, ["Graph"], arrays, self.masked, self.reads) if arrays else own

    @torch.no_grad()
    def _logits(self, obs: Tensor) -> Tensor:
        training, forward = self.module.training, self.module.eval().forward_exploration
        try:
            return forward({Columns.OBS: obs})[Columns.ACTION_DIST_INPUTS]
        finally:
            self.module.train(training)


def _device(module: nn.Module) -> torch.device:
    return next(module.parameters()).device
