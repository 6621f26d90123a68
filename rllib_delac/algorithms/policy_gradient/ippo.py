"""IPPO and IA2C: PPO and A2C with a critic on the agent's own observation."""

from __future__ import annotations

from typing import Any, Self

from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.core.rl_module.apis import ValueFunctionAPI

from rllib_delac.algorithms.base.algorithm import TeamAlgorithm
from rllib_delac.algorithms.base.config import TeamConfig
from rllib_delac.algorithms.base.options import no_effect
from rllib_delac.algorithms.base.per_module import custom_spec
from rllib_delac.algorithms.base.settings import (
    SHARED,
    Setting,
    batch_of,
    by_states,
    minibatch_of,
    parallel_games,
    spread_batches,
    updates_of,
)
from rllib_delac.algorithms.policy_gradient.learner import OnPolicyLearner
from rllib_delac.algorithms.policy_gradient.module import CustomPPOModule, TeamPPOModule
from rllib_delac.sampling.env_info import EnvInfo

NO_CLIP = 1e9


def _entropy_for_crowds(config: Any, info: EnvInfo) -> float:
    """One agent's effect shrinks as its team grows, and a fixed bonus would swamp it.

    With many states the bonus stays, which did better there.
    """
    bonus = (1.0 if info.counted else 0.1) / max(info.roster.team_sizes)
    return by_states(min(0.01, bonus), 0.01)(config, info)


def _one_episode_each(config: Any, info: EnvInfo) -> int:
    """With own states, an action pays late, so each game gives a batch a whole episode."""
    return -(-config.total_train_batch_size // (info.horizon or 32))


class IPPOConfig(TeamConfig, PPOConfig):
    """Schulman et al., "Proximal policy optimization algorithms" (2017), for each agent alone."""

    MODULE, CUSTOM_MODULE, LEARNER = TeamPPOModule, CustomPPOModule, OnPolicyLearner
    OPTIONS = ("use_kl_loss", "kl_coeff", "vf_loss_coeff", "vf_clip_param")
    PER_TEAM = (
        *TeamConfig.PER_TEAM,
        *("critic_lr", "gamma", "lambda_", "clip_param", "entropy_coeff"),
        *("vf_loss_coeff", "vf_clip_param"),
    )
    SETTINGS = {
        **SHARED,
        "lr": Setting(1e-3, own=3e-3, counted=3e-3, paper=3e-4),
        "critic_lr": Setting(3e-3, paper=3e-2),
        "train_batch_size": Setting(256, own=batch_of(1024), large=spread_batches),
        "minibatch_size": Setting(None, own=minibatch_of(256)),
        "num_epochs": Setting(4, own=updates_of(16)),
        "extra_critic_epochs": Setting(0, paper=0),
        "num_envs_per_env_runner": parallel_games(32, large=256)._replace(
            counted=_one_episode_each
        ),
        "hidden_layers": Setting((64, 64), own=(128, 128)),
        "activation": Setting("tanh", own="relu", paper="relu"),
        "lambda_": Setting(0.8, own=0.5, counted=1.0, paper=0.95),
        "clip_param": Setting(0.2),
        "entropy_coeff": Setting(0.01, own=0.03, large=_entropy_for_crowds, paper=0.0),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or IPPO)
        # The paper has neither a KL penalty nor RLlib's clamp on the squared value error.
        self.use_kl_loss, self.kl_coeff, self.vf_clip_param = False, 0.0, float("inf")

    @property
    def whole_episodes(self) -> bool:
        """A critic's errors would swamp one agent's effect, so no such episode is cut short."""
        short = self.knows_env and self.env_info.counted and bool(self.env_info.horizon)
        return short or super().whole_episodes

    def bound(self) -> Self:
        config = super().bound()
        if config.use_kl_loss != bool(config.kl_coeff):
            name = "use_kl_loss" if config.use_kl_loss else "kl_coeff"
            no_effect(name, "a KL penalty needs both use_kl_loss and kl_coeff")
        specs = [custom_spec(config, module) for module in config.env_info.module_ids]
        valued = any(spec and issubclass(spec.module_class, ValueFunctionAPI) for spec in specs)
        if valued and config.critic_width():
            no_effect("compute_values in rl_module_spec", "this critic sees the whole state")
        return config

    def critic_width(self) -> int | None:
        return None

    def team_model_config(self, team: int) -> dict[str, Any]:
        settings, width = super().team_model_config(team), self.critic_width()
        seen = self.inputs(self.env_info.state_spans) if width else settings["inputs"]
        return settings | {"vf_share_layers": False, "critic_width": width, "critic_inputs": seen}


class IPPO(TeamAlgorithm, PPO):
    CONFIG = IPPOConfig


class IA2CConfig(IPPOConfig):
    """Advantage actor-critic: one unclipped pass of PPO's loss over each batch."""

    SETTINGS = {
        **SHARED,
        "lr": Setting(3e-3, paper=3e-4),
        "critic_lr": Setting(1e-2, paper=3e-2),
        "train_batch_size": Setting(256, own=batch_of(256), counted=batch_of(256)),
        "minibatch_size": Setting(None),
        "num_epochs": Setting(1),
        "extra_critic_epochs": Setting(0, paper=0),
        "num_envs_per_env_runner": parallel_games(32)._replace(counted=_one_episode_each),
        "activation": Setting("tanh", paper="relu", yields=True),
        "lambda_": Setting(0.8, counted=1.0, paper=0.95),
        "clip_param": Setting(NO_CLIP),
        "entropy_coeff": Setting(0.05, large=_entropy_for_crowds, paper=0.0),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or IA2C)


class IA2C(IPPO):
    CONFIG = IA2CConfig
