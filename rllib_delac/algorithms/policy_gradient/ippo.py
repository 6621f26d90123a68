"""IPPO and IA2C: PPO and A2C with a critic on the agent's own observation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from gymnasium import spaces
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.core.rl_module.apis import ValueFunctionAPI

from rllib_delac.algorithms.policy_gradient.learner import OnPolicyLearner
from rllib_delac.algorithms.policy_gradient.module import CustomPPOModule, TeamPPOModule
from rllib_delac.networks.inputs import Inputs
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.rllib.config import TeamConfig
from rllib_delac.rllib.options import no_effect
from rllib_delac.rllib.per_module import custom_spec
from rllib_delac.rllib.setting_types import whole
from rllib_delac.rllib.settings import (
    OWN_VIEWS,
    RECURRENT,
    SHARED,
    Derived,
    Setting,
    batch_of,
    by_states,
    minibatch_of,
    parallel_games,
    scheduled,
    spread_batches,
    unless_frames,
    updates_of,
)
from team_symmetric_envs.envs.actions import DEFAULT_BINS
from team_symmetric_envs.envs.outside.observations import width_of
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec

NO_CLIP = 1e9


def _if_gaussian(value: float, config: Any, spec: EnvSpec) -> Derived | None:
    gaussian = config.sampler != "stock" and any(map(config.is_gaussian, spec.teams))
    return Derived(value, "actions come from a Gaussian head") if gaussian else None


def _rate_by_head(config: Any, spec: EnvSpec) -> Any:
    """Over many passes at the usual rate, a Gaussian narrows and leaves its samples behind."""
    return _if_gaussian(3e-4, config, spec) or 3e-3


def _entropy_for_large_teams(config: Any, spec: EnvSpec) -> Any:
    """One agent's effect shrinks as its team grows, and a fixed bonus would swamp it.

    With many states the bonus stays, which did better there.
    """
    bonus = (1.0 if spec.has_flows else 0.1) / max(spec.roster.team_sizes)
    return by_states(min(0.01, bonus), 0.01)(config, spec)


def _bins_if_stock(config: Any, spec: EnvSpec) -> Derived | None:
    """With none, a Box gets a Gaussian head."""
    needed = config.sampler == "stock" and any(team.continuous for team in spec.teams)
    return Derived(DEFAULT_BINS, "the sampler is 'stock'") if needed else None


def _one_episode_each(config: Any, spec: EnvSpec) -> int:
    """With own states, an action pays late, so each game gives a batch a whole episode."""
    return -(-config.total_train_batch_size // (spec.horizon or 32))


class IPPOConfig(TeamConfig, PPOConfig):
    """Schulman et al., "Proximal policy optimization algorithms" (2017), for each agent alone."""

    MODULE, CUSTOM_MODULE, LEARNER = TeamPPOModule, CustomPPOModule, OnPolicyLearner
    GAUSSIAN = True
    OPTIONS = ("use_kl_loss", "kl_coeff", "vf_loss_coeff", "vf_clip_param")
    PER_TEAM = (
        *TeamConfig.PER_TEAM,
        *("critic_lr", "gamma", "lambda_", "clip_param", "entropy_coeff", "entropy_decay"),
        *("vf_loss_coeff", "vf_clip_param"),
    )
    SETTINGS = {
        **SHARED,
        "action_bins": Setting(None, unset=_bins_if_stock, type=whole(2, 1000) | None),
        "lr": Setting(1e-3, paper=3e-4),
        "critic_lr": Setting(3e-3, paper=3e-2),
        "train_batch_size": Setting(256),
        "minibatch_size": Setting(None),
        "num_epochs": Setting(4),
        "extra_critic_epochs": Setting(0, paper=0),
        "num_envs_per_env_runner": Setting(None, paper=4, unset=parallel_games(32)),
        "activation": Setting("tanh", paper="relu"),
        "lambda_": Setting(0.8, paper=0.95),
        "clip_param": Setting(0.2),
        "entropy_coeff": Setting(0.01, paper=0.0),
        "entropy_decay": Setting(1.0),
    }
    DEFAULTS = {
        "own_views": {
            **OWN_VIEWS,
            "lr": unless_frames(_rate_by_head, 5e-4),
            "critic_lr": unless_frames(3e-3, 5e-4),
            "train_batch_size": batch_of(1024),
            "minibatch_size": minibatch_of(256),
            "num_epochs": unless_frames(updates_of(16), 3),
            "hidden_layers": (128, 128),
            "activation": "relu",
            "lambda_": 0.5,
            "entropy_coeff": 0.03,
        },
        "large": {
            "train_batch_size": spread_batches,
            "num_envs_per_env_runner": parallel_games(256),
            "entropy_coeff": _entropy_for_large_teams,
        },
        "flows": {"lr": 3e-3, "num_envs_per_env_runner": _one_episode_each, "lambda_": 1.0},
    }
    RECURRENT_DEFAULTS = {**RECURRENT, "num_epochs": 4}

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class)
        # The paper has neither a KL penalty nor RLlib's clamp on the squared value error.
        self.use_kl_loss, self.kl_coeff, self.vf_clip_param = False, 0.0, float("inf")

    @property
    def whole_episodes(self) -> bool:
        """A critic's errors would swamp one agent's effect, so no such episode is cut short."""
        short = self.knows_env and self.env_info.spec.has_flows and bool(self.env_info.spec.horizon)
        return short or super().whole_episodes

    def bound(self) -> Self:
        config = super().bound()
        if config.initial_strategies and any(map(config.is_gaussian, config.env_info.spec.teams)):
            no_effect("initial_strategies", "a Gaussian head starts at the middle of its Box")
        if config.use_kl_loss != bool(config.kl_coeff):
            name = "use_kl_loss" if config.use_kl_loss else "kl_coeff"
            no_effect(name, "a KL penalty needs both use_kl_loss and kl_coeff")
        specs = [custom_spec(config, module) for module in config.env_info.module_ids]
        valued = any(spec and issubclass(spec.module_class, ValueFunctionAPI) for spec in specs)
        if valued and config.central_critic(config.env_info.spec.teams[0]):
            no_effect("compute_values in rl_module_spec", "this critic sees the whole state")
        return config

    def env_defaults(self, spec: EnvSpec) -> tuple[Mapping[str, Any], str]:
        defaults, reason = super().env_defaults(spec)
        if none := _if_gaussian(0.0, self, spec):
            # A bonus would widen it without end, since the env clips what lies outside its Box.
            defaults = {**defaults, "entropy_coeff": none}
        return defaults, reason

    def unused_settings(self, spec: EnvSpec) -> dict[str, str]:
        listed = isinstance(self.entropy_coeff, list | tuple)
        unused = {"entropy_decay": "entropy_coeff is a schedule"} if listed else {}
        return super().unused_settings(spec) | unused

    def module_spaces(self, team: TeamSpec) -> tuple[Any, Any]:
        sees, does = team.spaces
        return sees, spaces.Box(-1, 1, (team.rows_each,)) if self.is_gaussian(team) else does

    def central_critic(self, team: TeamSpec) -> tuple[int, Inputs] | None:
        """The width and the layers of its critic's input, unless that is the observation."""
        return None

    def entropy_at(self, steps: int) -> float:
        """The bonus falls in a straight line, to `entropy_decay` times its start."""
        if (explicit := scheduled(self.entropy_coeff, steps)) is not None:
            return explicit
        return self.entropy_coeff * (1 + (self.entropy_decay - 1) * self.progress(steps))

    def team_model_config(self, team: int) -> dict[str, Any]:
        settings, own = super().team_model_config(team), self.env_info.spec.teams[team]
        width, seen = self.central_critic(own) or (None, settings["inputs"])
        if self.is_gaussian(own):
            settings["reads"] = width_of(own.observation)
        return settings | {"vf_share_layers": False, "critic_width": width, "critic_inputs": seen}


class IPPO(TeamAlgorithm, PPO):
    CONFIG = IPPOConfig


class IA2CConfig(IPPOConfig):
    """Advantage actor-critic: one unclipped pass of PPO's loss over each batch."""

    SETTINGS = {
        **IPPOConfig.SETTINGS,
        "lr": Setting(3e-3, paper=3e-4),
        "critic_lr": Setting(1e-2, paper=3e-2),
        "num_epochs": Setting(1),
        "clip_param": Setting(NO_CLIP),
        "entropy_coeff": Setting(0.05, paper=0.0),
    }
    DEFAULTS = {
        "own_views": {**OWN_VIEWS, "train_batch_size": batch_of(256)},
        "large": {"entropy_coeff": _entropy_for_large_teams},
        "flows": {
            "train_batch_size": batch_of(256),
            "num_envs_per_env_runner": _one_episode_each,
            "lambda_": 1.0,
        },
    }
    RECURRENT_DEFAULTS = RECURRENT


class IA2C(IPPO):
    CONFIG = IA2CConfig
