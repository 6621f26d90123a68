"""IPPO and IA2C: RLlib's PPO module and loss, with a critic on the agent's own observation.

`OnPolicyLearner.learn` is the one on-policy training step.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.core.columns import Columns
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from rllib_delac.algorithms.base.algorithm import TeamAlgorithm
from rllib_delac.algorithms.base.config import TeamConfig
from rllib_delac.algorithms.base.learner import Group, TeamLearner
from rllib_delac.algorithms.base.modules import TargetScale, TeamModule, leaves, mlp, run_layers
from rllib_delac.algorithms.base.rows import Rows
from rllib_delac.algorithms.base.settings import SHARED, Setting, parallel_games, scheduled
from rllib_delac.algorithms.base.targets import lambda_returns
from rllib_delac.sampling.transitions import Transitions

CRITIC_INPUT = "critic_input"
NO_CLIP = 1e9


class TeamPPOModule(TeamModule, DefaultPPOTorchRLModule):
    """With `critic_width` set, the critic reads `batch["critic_input"]`, not the observation."""

    def setup(self) -> None:
        DefaultPPOTorchRLModule.setup(self)
        settings = self.model_config
        if width := settings["critic_width"]:
            hidden, activation = settings["fcnet_hiddens"], settings["fcnet_activation"]
            self.encoder.critic_encoder = mlp(width, hidden, activation)
        self.scale = TargetScale()
        self.start_policy()

    def policy_parts(self) -> Sequence[nn.Module]:
        return [self.encoder.actor_encoder, self.pi]

    @cached_property
    def critic_layers(self) -> list[nn.Module]:
        return leaves(self.encoder.critic_encoder, self.vf)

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


class OnPolicyLearner(TeamLearner, PPOTorchLearner):
    def learn(self, batch: Transitions) -> None:
        batch = batch.by_agent(self.rng)
        prepared = {name: self.prepare(i, batch) for i, name in enumerate(self.info.module_ids)}
        for name in prepared:
            if scheduled(self.config.entropy_coeff, self.steps) is not None:
                self.entropy_coeff_schedulers_per_module[name].update(timestep=self.steps)
        for _ in range(self.config.num_epochs):
            self.descend({name: self.loss(name, *parts) for name, parts in prepared.items()})
        for _ in range(self.config.extra_critic_epochs):
            errors = {
                name: mse_loss(
                    seen.apply(self.module[name].outputs), columns[Columns.VALUE_TARGETS]
                )
                for name, (_, seen, columns) in prepared.items()
            }
            self.descend(errors, only="critic")

    def loss(self, name: str, obs: Rows, seen: Rows, columns: dict[str, Tensor]) -> Tensor:
        """RLlib's PPO loss over one row per agent and step."""
        module = self.module[name]
        forward = {
            Columns.ACTION_DIST_INPUTS: obs.apply(module.scores),
            Columns.EMBEDDINGS: seen.apply(module.outputs),
        }
        return self.compute_loss_for_module(
            module_id=name, config=self.config, batch=columns, fwd_out=forward
        )

    @torch.no_grad()
    def prepare(self, team: int, batch: Transitions) -> tuple[Rows, Rows, dict[str, Tensor]]:
        """The actor's inputs, the critic's inputs, and the columns that PPO's loss reads."""
        module, agents = self.team_modules[team], self.info.roster.team_sizes[team]
        obs = Rows(batch.obs[team], agents, self.tensor)
        inputs = self.critic_input(team, batch)
        seen = obs if inputs is batch.obs[team] else Rows(inputs, agents, self.tensor)
        r_t = self.rewards(team, batch)
        discount_t = self.config.gamma * ~batch.terminated
        v_t = (
            self.values(team, self.next_critic_input(team, batch)) if discount_t.any() else 0 * r_t
        )
        returns = lambda_returns(r_t, discount_t, v_t, batch.last, self.config.lambda_)
        if self.config.standardise:
            module.scale.track(returns.mean(), returns.std(), self.tracking_rate)

        logits, actions = obs.apply(module.scores), self.tensor(batch.actions(team).ravel())
        returns = np.broadcast_to(returns, (len(batch), agents))
        advantages = self.advantages(team, batch, seen, logits, returns)
        columns = {
            Columns.ACTIONS: actions,
            Columns.ACTION_DIST_INPUTS: logits,
            Columns.ACTION_LOGP: logits.log_softmax(dim=1).gather(1, actions[:, None])[:, 0],
            Columns.ADVANTAGES: self.tensor(advantages.ravel()),
            Columns.VALUE_TARGETS: self.tensor(module.scale.to_outputs(returns).ravel()),
        }
        return obs, seen, columns

    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        """Shape (B, k, w)."""
        return batch.obs[team]

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return batch.new_obs[team]

    def rewards(self, team: int, batch: Transitions) -> np.ndarray:
        return batch.rewards[team]

    def values(self, team: int, inputs: np.ndarray) -> np.ndarray:
        """Shape (..., w) -> (...), in reward units."""
        module = self.team_modules[team]
        outputs = module.outputs(self.tensor(inputs.reshape(-1, inputs.shape[-1])))
        return module.scale.to_values(outputs.numpy(force=True).reshape(inputs.shape[:-1]))

    def advantages(
        self, team: int, batch: Transitions, seen: Rows, logits: Tensor, returns: np.ndarray
    ) -> np.ndarray:
        """Generalised advantage estimates, standardised as RLlib does. Shape (B, n)."""
        module = self.team_modules[team]
        outputs = seen.apply(module.outputs).numpy(force=True).reshape(returns.shape)
        advantages = returns - module.scale.to_values(outputs)
        return (advantages - advantages.mean()) / (advantages.std() or 1)

    def parameter_groups(self) -> Iterable[Group]:
        for name in self.info.module_ids:
            module = self.module[name]
            for part, layers, rate in (
                ("actor", module.policy_layers, "lr"),
                ("critic", module.critic_layers, "critic_lr"),
            ):
                yield Group(name, part, [p for layer in layers for p in layer.parameters()], rate)


class IPPOConfig(TeamConfig, PPOConfig):
    """Schulman et al., "Proximal policy optimization algorithms" (2017), for each agent alone."""

    MODULE, LEARNER = TeamPPOModule, OnPolicyLearner
    SETTINGS = {
        **SHARED,
        "lr": Setting(1e-3, paper=3e-4),
        "critic_lr": Setting(3e-3, paper=3e-2),
        "train_batch_size": Setting(256),
        "num_epochs": Setting(4),
        "extra_critic_epochs": Setting(0, paper=0),
        "num_envs_per_env_runner": parallel_games(32),
        "activation": Setting("tanh", paper="relu"),
        "lambda_": Setting(0.8, paper=0.95),
        "clip_param": Setting(0.2),
        "entropy_coeff": Setting(0.01, paper=0.0),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or IPPO)
        # The paper has neither a KL penalty nor RLlib's clamp on the squared value error.
        self.use_kl_loss, self.kl_coeff, self.vf_clip_param = False, 0.0, float("inf")

    def critic_width(self) -> int | None:
        return None

    def team_model_config(self, team: int) -> dict[str, Any]:
        extra = {"vf_share_layers": False, "critic_width": self.critic_width()}
        return super().team_model_config(team) | extra


class IPPO(TeamAlgorithm, PPO):
    CONFIG = IPPOConfig


class IA2CConfig(IPPOConfig):
    """Advantage actor-critic: one unclipped pass of PPO's loss over each batch."""

    SETTINGS = {
        **SHARED,
        "lr": Setting(3e-3, paper=3e-4),
        "critic_lr": Setting(1e-2, paper=3e-2),
        "train_batch_size": Setting(256),
        "num_epochs": Setting(1),
        "extra_critic_epochs": Setting(0, paper=0),
        "num_envs_per_env_runner": parallel_games(32),
        "activation": Setting("tanh", paper="relu"),
        "lambda_": Setting(0.8, paper=0.95),
        "clip_param": Setting(NO_CLIP),
        "entropy_coeff": Setting(0.05, paper=0.0),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or IA2C)


class IA2C(IPPO):
    CONFIG = IA2CConfig
