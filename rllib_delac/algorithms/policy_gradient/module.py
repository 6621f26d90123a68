"""A team's actor and critic, on RLlib's PPO module."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from torch import Tensor, nn

from rllib_delac.networks.custom import CustomActor
from rllib_delac.networks.modules import TargetScale, TeamModule, configured_mlp, leaves, run_layers

CRITIC_INPUT = "critic_input"


class TeamPPOModule(TeamModule, DefaultPPOTorchRLModule):
    """With `critic_width` set, the critic reads `batch["critic_input"]`, not the observation."""

    def setup(self) -> None:
        DefaultPPOTorchRLModule.setup(self)
        settings, width = self.model_config, self.observation_space.shape[0]
        # RLlib's own encoders have no place for input layers.
        if any(settings.get("inputs", ())) or self.reads:
            self.encoder.actor_encoder = configured_mlp(self.reads or width, settings)
        if settings["critic_width"] or any(settings.get("critic_inputs", ())):
            width = settings["critic_width"] or width
            self.encoder.critic_encoder = configured_mlp(width, settings, "critic_inputs")
        self.scale = TargetScale()
        self.start_policy()

    def policy_parts(self) -> Sequence[nn.Module]:
        return [self.encoder.actor_encoder, self.pi]

    @cached_property
    def critic_layers(self) -> list[nn.Module]:
        return leaves(self.encoder.critic_encoder, self.vf)

    def critic_parameters(self) -> list[nn.Parameter]:
        return [p for layer in self.critic_layers for p in layer.parameters()]

    def outputs(self, inputs: Tensor) -> Tensor:
        """The critic's standardised values. Shape (N, w) -> (N,)."""
        return run_layers(self.critic_layers, inputs).squeeze(-1)

    def compute_values(self, batch: dict[str, Any], embeddings: Tensor | None = None) -> Tensor:
        """RLlib's loss passes `embeddings` through, and ours are the values themselves."""
        if embeddings is not None:
            return embeddings
        return self.outputs(
            batch[CRITIC_INPUT if self.model_config["critic_width"] else Columns.OBS]
        )

    def _forward_train(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Tensor]:
        logits, values = self.scores(batch[Columns.OBS]), self.compute_values(batch)
        return {Columns.ACTION_DIST_INPUTS: logits, Columns.EMBEDDINGS: values}


class CustomPPOModule(CustomActor, ValueFunctionAPI):
    """The user's own value head is the critic, if there is one and it need see no more."""

    def setup(self) -> None:
        super().setup()
        settings, self.scale = self.model_config, TargetScale()
        self.critic_layers = nn.Sequential()
        if settings["critic_width"] or not isinstance(self.custom, ValueFunctionAPI):
            width = settings["critic_width"] or self.observation_space.shape[0]
            self.critic_layers = configured_mlp(width, settings, "critic_inputs")
            self.critic_layers.append(nn.Linear(settings["fcnet_hiddens"][-1], 1))

    def critic_parameters(self) -> list[nn.Parameter]:
        """A layer that both heads share counts as the actor's."""
        if self.critic_layers:
            return list(self.critic_layers.parameters())
        shared = set(self.actor_parameters())
        return [p for p in self.parameters_behind(self.outputs) if p not in shared]

    def outputs(self, inputs: Tensor) -> Tensor:
        if self.critic_layers:
            return run_layers(self.critic_layers, inputs).squeeze(-1)
        return self.custom.compute_values({Columns.OBS: inputs[:, : self.reads]}).reshape(
            len(inputs)
        )

    compute_values = TeamPPOModule.compute_values
