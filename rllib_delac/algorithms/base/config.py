"""The config that all ten algorithms extend. It derives the multi-agent set-up from the env."""

from __future__ import annotations

import math
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.from_config import NotProvided
from ray.util import log_once

from rllib_delac import version1
from rllib_delac.algorithms.base.inputs import Inputs
from rllib_delac.algorithms.base.setting_checks import CHECKS, optional, whole
from rllib_delac.algorithms.base.settings import Setting, scheduled
from rllib_delac.errors import SetupError
from rllib_delac.runtime import private_api
from rllib_delac.sampling.array_runner import ArrayEnvRunner
from rllib_delac.sampling.env_info import LAYOUT, EnvInfo, PolicyMapping, describe
from rllib_delac.sampling.exploration import Exploration
from rllib_delac.sampling.opponents import Opponents, learners_info, with_opponents
from rllib_delac.sampling.players import faces_function
from rllib_delac.sampling.source import EnvSource
from rllib_delac.sampling.stock_env import INFO_KEY, TeamMultiAgentEnv
from rllib_delac.sampling.stock_runner import make_connector
from team_symmetric_envs.envs.outside.observations import Span, spans_of
from team_symmetric_envs.envs.registry import is_game_file
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.games import checks

PRESETS = ("default", "paper")
MAX_BATCH_BYTES = 2**32
MAX_SINGLE_AGENTS = 20_000


class TeamConfig(AlgorithmConfig):
    """Each algorithm's config lists all its settings, with their defaults, in SETTINGS."""

    # Filled by `algorithms.registry`, so that a refusal can name the algorithms that do fit.
    FAMILY: ClassVar[dict[str, type[TeamConfig]]] = {}
    SETTINGS: ClassVar[dict[str, Setting]]
    MODULE: ClassVar[type]
    LEARNER: ClassVar[type]
    PER_AGENT: ClassVar[bool] = False  # Whether its updates grow with the teams.

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class=algo_class)
        self.exploration_config: dict[str, Any] = {}
        self.stream_seed: int | None = None
        self.env_layout = LAYOUT
        self.paper_preset = False
        self.opponents = Opponents()
        self.minibatch_size = None
        self.disable_env_checking = True  # `describe` checks more, and only once.
        self.log_sys_usage = False
        self.__dict__.update({name: setting.initial for name, setting in self.SETTINGS.items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A config from an earlier release lacks the newer settings."""
        newer = self.SETTINGS.keys() - state.keys()
        self.__dict__.update(vars(type(self)()) | state if newer else state)

    def preset(self, name: str | None) -> Self:
        """Apply "paper", the published settings. None and "default" change nothing."""
        if name is not None and name not in PRESETS:
            raise SetupError(unknown_name("preset", name, PRESETS))
        if name == "paper":
            self.paper_preset = True
            self.settings({k: s.paper for k, s in self.SETTINGS.items() if s.paper is not ...})
        return self

    def settings(self, values: Mapping[str, Any]) -> Self:
        """Check and apply any of this algorithm's documented settings, by name."""
        for name, value in values.items():
            if name not in self.SETTINGS:
                raise SetupError(unknown_name("setting", name, sorted(self.SETTINGS)))
            if name == "initial_strategies" and isinstance(value, list | tuple | np.ndarray):
                value = [np.asarray(strategy).tolist() for strategy in value]
            self._check(name, value)
            setattr(self, name, value)
        return self

    def training(self, *, preset: str | None = None, **kwargs: Any) -> Self:
        """RLlib's `training`, which also takes `preset` and this algorithm's settings."""
        known = self.preset(preset).SETTINGS
        self.settings({k: v for k, v in kwargs.items() if k in known and v is not NotProvided})
        return super().training(**{k: v for k, v in kwargs.items() if k not in known})

    def environment(self, env: Any = NotProvided, **kwargs: Any) -> Self:
        """`env` is anything that `parallel_env` takes, or a function that makes an outside env."""
        named = isinstance(env, str) and not is_game_file(env)
        if not (env is NotProvided or env is None or named):
            env = EnvSource.of(env)
        return super().environment(env, **kwargs)

    def multi_agent(self, *, opponents: Any = NotProvided, **kwargs: Any) -> Self:
        """RLlib's `multi_agent`. `opponents` maps teams to the fixed policies that they play."""
        if opponents is not NotProvided:
            self.opponents = Opponents.of(opponents)
        return super().multi_agent(**kwargs)

    def update_from_dict(self, config_dict: Mapping[str, Any]) -> Self:
        self.preset(config_dict.get("preset"))
        return super().update_from_dict({k: v for k, v in config_dict.items() if k != "preset"})

    @classmethod
    def misfit(cls, info: EnvInfo) -> str | None:
        """Why this algorithm cannot train on the env, or None if it can."""
        if cls.PER_AGENT and (agents := sum(info.roster.team_sizes)) > MAX_SINGLE_AGENTS:
            return (
                f"it works agent by agent, so its size limit is {MAX_SINGLE_AGENTS:,} agents, "
                f"and the env has {agents:,}"
            )
        return None

    def check_fit(self, info: EnvInfo) -> None:
        if reason := self.misfit(info):
            fitting = ", ".join(name for name, cls in self.FAMILY.items() if not cls.misfit(info))
            name = type(self).__name__.removesuffix("Config")
            raise SetupError(f"{name} does not fit this env: {reason}. These do: {fitting}.")

    def unused_settings(self, info: EnvInfo) -> Mapping[str, str]:
        """The settings that do nothing on this env, each with the reason."""
        if info.levels and self.sampler == "array" and not self.whole_episodes:
            return {}
        return {"restart_chance": "it needs a scenario, the array sampler and cut episodes"}

    def _warn_of_unused(self, info: EnvInfo) -> None:
        for name, reason in self.unused_settings(info).items():
            if getattr(self, name) not in (self.SETTINGS[name].default, self.SETTINGS[name].paper):
                warnings.warn(f"{name} has no effect: {reason}.", stacklevel=2)

    def bound(self) -> Self:
        """A checked copy that knows its env's teams and spaces. It changes no chosen setting."""
        config = self.copy(copy_frozen=False)
        config.check_settings()
        params = dict(config.env_config)
        info = params.pop(INFO_KEY, None)
        if info and version1.is_old(info) and config.policies_to_train is not None:
            config.policies_to_train = None
            reason = "this checkpoint is of format version 1, where every team learns"
            warnings.warn(f"policies_to_train has no effect: {reason}.", stacklevel=2)
        if config.env is None:
            raise SetupError("The config has no env. Call .environment(...) on it.")
        if config.env is not TeamMultiAgentEnv:
            info = describe(EnvSource.of(config.env), params, config.env_layout)
        elif repr(params) != repr(info.params) or config.env_layout < info.layout:
            info = describe(info.source, params, min(config.env_layout, info.layout))
        config.opponents = Opponents.of(config.opponents)
        info = with_opponents(info, config.opponents, config.policies_to_train)
        if info.own_states:
            singly = config.PER_AGENT or faces_function(info) or config.sampler == "stock"
            info = replace(info, counted=not singly)
        learners = learners_info(info)
        config.check_fit(learners)
        config._warn_of_unused(learners)
        if config.initial_strategies is not None:
            actions = info.roster.num_actions
            checks.profile(config.initial_strategies, actions, name="initial_strategies")
        config.env, config.env_config = TeamMultiAgentEnv, {**params, INFO_KEY: info}
        config._fill_in(learners)
        config.check_batches()
        if config.seed is not None or config.stream_seed is None:
            config.stream_seed = secrets.randbits(63) if config.seed is None else config.seed
        stock = config.sampler == "stock"
        config.env_runner_cls = None if stock else ArrayEnvRunner
        config.create_local_env_runner = True
        if stock:
            config.env_runners(module_to_env_connector=partial(make_connector, info))
        return config.multi_agent(
            policies=set(info.module_ids), policy_mapping_fn=PolicyMapping(info)
        )

    def _fill_in(self, info: EnvInfo) -> None:
        """The defaults that SETTINGS leaves to the env."""
        column = None if self.paper_preset else self.defaults_column(info)
        for name, setting in self.SETTINGS.items():
            if setting.unset or setting.depends_on_env:
                setattr(self, name, setting.resolve(getattr(self, name), self, info, column))

    def defaults_column(self, info: EnvInfo) -> str | None:
        """Which field of each Setting holds this env's defaults, if not `default`."""
        if info.counted:
            return "counted"
        return "own" if self.has_own_views(info) else "large" if info.large_scenario else None

    def has_own_views(self, info: EnvInfo) -> bool:
        """Whether the `own` defaults apply."""
        return not info.small_game

    def _check(self, name: str, value: Any) -> None:
        (self.SETTINGS[name].check or CHECKS[name])(name, value)

    def check_settings(self) -> None:
        for name in self.SETTINGS:
            self._check(name, getattr(self, name))
        optional(whole(0, 2**31 - 1))("seed", self.seed)
        if self.num_learners > 1:
            raise SetupError(
                "num_learners must be 0 or 1. Several Learners would each hold part of the replay "
                "and could select different equilibria, whose average is not one. "
                "Scale with num_env_runners, or run more trials at once."
            )

    def check_batches(self) -> None:
        steps, step_bytes = self.total_train_batch_size, self.env_info.step_bytes
        if steps * step_bytes > MAX_BATCH_BYTES:
            raise SetupError(
                f"A batch of {steps:,} steps of {step_bytes:,} bytes is past the size limit of "
                f"{MAX_BATCH_BYTES:,} bytes. Lower train_batch_size, or shrink the observations."
            )

    def validate(self) -> None:
        # Tune validates a config before it meets its env, when some settings are still unset.
        if self.knows_env:
            log_once(f"{self.algo_class.__name__}_on_new_api_stack")  # We have no other stack.
            super().validate()
        else:
            self.check_settings()

    @property
    def knows_env(self) -> bool:
        return INFO_KEY in self.env_config

    @property
    def env_info(self) -> EnvInfo:
        return self.env_config[INFO_KEY]

    @property
    def learner_info(self) -> EnvInfo:
        """`env_info` without the teams that do not learn."""
        return learners_info(self.env_info)

    @property
    def minibatch_steps(self) -> int:
        return self.minibatch_size or self.total_train_batch_size

    @property
    def normalises(self) -> bool:
        """Our own envs' observations are between 0 and 1 already."""
        info, wanted = self.env_info, self.normalise_observations
        ours = info.batched or bool(info.own_states)
        return info.layout > 1 and (not ours if wanted == "auto" else wanted)

    def inputs(self, spans: list[Span]) -> Inputs:
        convolves = self.encode_images and self.env_info.layout > 1
        return Inputs(spans * self.normalises, [s for s in spans if s.image and convolves])

    def progress(self, steps: int) -> float:
        return min(1.0, steps / self.schedule_steps)

    def rate_at(self, rate: Any, steps: int) -> float:
        """A learning rate, which falls along a half cosine to `lr_decay` times its start."""
        if (explicit := scheduled(rate, steps)) is not None:
            return explicit
        left = (1 + math.cos(math.pi * self.progress(steps))) / 2
        return rate * (self.lr_decay + (1 - self.lr_decay) * left)

    def exploration_at(self, steps: int) -> Exploration:
        return Exploration(restarts=self.restart_chance)

    @property
    def whole_episodes(self) -> bool:
        """Whether a batch runs on until its episodes end."""
        return self.batch_mode == "complete_episodes"

    def team_model_config(self, team: int) -> dict[str, Any]:
        chosen = self.model_config
        return {
            "fcnet_hiddens": list(chosen.get("fcnet_hiddens", self.hidden_layers)),
            "fcnet_activation": chosen.get("fcnet_activation", self.activation),
            "inputs": self.inputs(spans_of(self.env_info.recipes[team])),
            "masked": self.env_info.masked[team],
            "initial_strategy": self.initial_strategies and self.initial_strategies[team],
        }

    def learner_only_specs(self) -> dict[str, RLModuleSpec]:
        return {}

    def get_default_rl_module_spec(self) -> RLModuleSpec:
        return RLModuleSpec(module_class=self.MODULE)

    def get_default_learner_class(self) -> type:
        return self.LEARNER

    def get_multi_rl_module_spec(
        self, *, inference_only: bool = False, **kwargs: Any
    ) -> MultiRLModuleSpec:
        specs = {}
        for team, module in enumerate(self.env_info.module_ids):
            observations, actions = self.env_info.spaces(team)
            specs[module] = RLModuleSpec(
                self.MODULE, observations, actions, model_config=self.team_model_config(team)
            )
        extra = {} if inference_only else self.learner_only_specs()
        return MultiRLModuleSpec(rl_module_specs=specs | extra)

    def build_learner_group(self, **kwargs: Any) -> Any:
        with private_api.without_process_group():
            return super().build_learner_group(**kwargs)


class OffPolicyConfig(TeamConfig):
    """For algorithms that may explore, because they learn from any behaviour."""

    def exploration_at(self, steps: int) -> Exploration:
        """Epsilon falls in a straight line over the first half of the schedule."""
        rate = scheduled(self.epsilon, steps)
        if rate is None:
            fallen = min(1.0, 2 * self.progress(steps))
            rate = self.epsilon_start + fallen * (self.epsilon - self.epsilon_start)
        rate, restarts = rate if self.explore else 0.0, super().exploration_at(steps).restarts
        return Exploration(rate, self.explore_by == "team", restarts=restarts)
