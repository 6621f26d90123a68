"""The config that all ten algorithms extend. It derives the multi-agent set-up from the env."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.from_config import NotProvided
from ray.util import log_once

from rllib_delac.errors import SetupError
from rllib_delac.names import PRESETS
from rllib_delac.rllib import binding
from rllib_delac.rllib.network_config import NetworkConfig
from rllib_delac.rllib.options import episode_events, is_search_space, same
from rllib_delac.rllib.per_module import NOT_RECURRENT, SHAPE, custom_spec
from rllib_delac.rllib.setting_types import TYPES, validated
from rllib_delac.rllib.settings import (
    DEFAULT_DISCOUNT,
    OWN_VIEWS,
    RECURRENT,
    RECURS,
    Derived,
    Setting,
    Unchosen,
    scheduled,
)
from rllib_delac.rllib.stock_env import INFO_KEY
from rllib_delac.runtime import private_api
from rllib_delac.sampling.exploration import Exploration
from rllib_delac.sampling.opponents import Opponents
from rllib_delac.sampling.source import EnvSource
from team_symmetric_envs.envs.actions import DEFAULT_BINS
from team_symmetric_envs.envs.registry import is_game_file
from team_symmetric_envs.envs.spec import LAYOUT, EnvSpec, Resolution, TeamSpec
from team_symmetric_envs.errors import unknown_name

MAX_BATCH_BYTES = 2**32
MAX_SINGLE_AGENTS = 20_000


class TeamConfig(NetworkConfig):
    """Each algorithm's config lists all its settings, with their defaults, in SETTINGS."""

    # RLlib's attributes that binding changes.
    env: Any
    env_config: dict[str, Any]
    evaluation_duration: Any
    train_batch_size: int
    _learner_class: Any
    _train_batch_size_per_learner: int | None

    # Filled by `algorithms.registry`, so that a refusal can name the algorithms that do fit.
    FAMILY: ClassVar[dict[str, type[TeamConfig]]] = {}
    SETTINGS: ClassVar[dict[str, Setting]]
    # Defaults that differ for a kind of env, as values or Rules. See `env_defaults`.
    DEFAULTS: ClassVar[Mapping[str, Mapping[str, Any]]] = {"own_views": OWN_VIEWS}
    # The Algorithm whose CONFIG this is fills it in. It is in a tuple, because Ray disassembles an
    # actor's class and every class that is its attribute, and would go round that circle for ever.
    ALGORITHM: ClassVar[tuple[type]]
    MODULE: ClassVar[type]
    CUSTOM_MODULE: ClassVar[type | None] = None  # What holds a user's own actor.
    LEARNER: ClassVar[type]
    OPTIONS: ClassVar[tuple[str, ...]] = ()  # RLlib's that work here, beyond `options.WORKING`.
    # What `algorithm_config_overrides_per_module` may give a team.
    PER_TEAM: ClassVar[tuple[str, ...]] = ("lr", "lr_decay", "grad_clip", *SHAPE, "_model_config")
    GAUSSIAN: ClassVar[bool] = False  # Whether it can act in a Box without bins.
    POOLS_REWARDS: ClassVar[bool] = False  # Whether it learns from the mean of teammates' own.
    PER_AGENT: ClassVar[bool] = False  # Whether its networks may have an input for each agent.
    ACTORLESS: ClassVar[bool] = False  # Whether it plays with no network of a team's own.
    RECURRENT_DEFAULTS: ClassVar[Mapping[str, Any]] = RECURRENT  # Over those for the env.

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class=algo_class or self.ALGORITHM[0])
        self.exploration_config: dict[str, Any] = {}
        self.stream_seed: int | None = None
        self.env_layout = LAYOUT
        self.paper_preset = False
        self.explicit: tuple[str, ...] = ()  # The settings that were chosen before it met its env.
        self.derived: dict[str, Derived] = {}  # Those that the env chose.
        self.derived_shown = False  # Whether the user has been told of them.
        self.opponents = Opponents()
        self.initial_policy = None
        self.minibatch_size = None
        self.disable_env_checking = True  # `describe` checks more, and only once.
        self.log_sys_usage = False
        self.__dict__.update({name: setting.initial for name, setting in self.SETTINGS.items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A config from an earlier release lacks the newer settings."""
        later = "explicit", "derived", "derived_shown", "initial_policy"
        newer = {*later, *self.SETTINGS} - state.keys()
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
            if name == "learner_class":
                self._learner_class = binding.checked_learner(value)
                continue
            if name not in self.SETTINGS:
                names = sorted([*self.SETTINGS, "learner_class"])
                raise SetupError(unknown_name("setting", name, names))
            listed = isinstance(value, list | tuple | np.ndarray) and not is_search_space(value)
            if name == "initial_strategies" and listed:
                value = [np.asarray(strategy).tolist() for strategy in value]
            setattr(self, name, value if is_search_space(value) else self.checked(name, value))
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
    def needs_single_agents(cls, spec: EnvSpec) -> bool:
        """Whether it needs single agents on this env, and not only their counts."""
        return cls.PER_AGENT and not spec.large_teams

    @classmethod
    def unbinnable(cls, spec: EnvSpec) -> str | None:
        return None if cls.GAUSSIAN else unbounded(spec)

    @classmethod
    def unsupported(cls, spec: EnvSpec) -> str | None:
        """Why this algorithm cannot train on the env, or None if it can."""
        if reason := cls.unbinnable(spec):
            return reason
        if (
            cls.needs_single_agents(spec)
            and (agents := sum(spec.roster.team_sizes)) > MAX_SINGLE_AGENTS
        ):
            return (
                f"it works agent by agent here, so its size limit is {MAX_SINGLE_AGENTS:,} agents, "
                f"and the env has {agents:,}"
            )
        return None

    def check_bins(self, spec: EnvSpec) -> None:
        if self.action_bins and (reason := unbounded(spec)):
            gaussian = ", ".join(name for name, cls in self.FAMILY.items() if cls.GAUSSIAN)
            raise SetupError(
                f"{self.title} does not fit this env: {reason}. Give the Box finite bounds, or "
                f"use a Gaussian head, with action_bins unset and the array sampler: {gaussian}."
            )

    def check_fit(self, spec: EnvSpec) -> None:
        if reason := self.unsupported(spec):
            fitting = ", ".join(
                name for name, cls in self.FAMILY.items() if not cls.unsupported(spec)
            )
            raise SetupError(f"{self.title} does not fit this env: {reason}. These do: {fitting}.")

    def unused_settings(self, spec: EnvSpec) -> dict[str, str]:
        """The settings that do nothing on this env, each with the reason."""
        unused = {}
        if not (spec.levels and self.sampler == "array" and not self.whole_episodes):
            unused["restart_chance"] = "it needs a scenario, the array sampler and cut episodes"
        if not any(team.continuous for team in (spec.whole or spec).teams):
            unused["action_bins"] = "no team acts in a Box"
        if not self.recurrent:
            unused |= dict.fromkeys(("lstm_cell_size", "max_seq_len", "burn_in"), NOT_RECURRENT)
        if not self.team_size_range:
            unused["size_parameter"] = "team_size_range is not set"
        if not spec.frames:
            unused["frame_pixels"] = "the env shows no image of bytes"
        return unused

    @property
    def resolution(self) -> Resolution:
        return Resolution(int(self.action_bins or DEFAULT_BINS), int(self.frame_pixels))

    def is_gaussian(self, team: TeamSpec) -> bool:
        return team.continuous and self.action_bins is None

    @property
    def short_horizon(self) -> Derived | None:
        """A low `gamma` that the user did not choose, and that the env does not state."""
        found = self.derived_settings().get("gamma")
        return (
            found
            if found and self.env_info.spec.discount is None and found.value < DEFAULT_DISCOUNT
            else None
        )

    def bound(self) -> Self:
        """A checked copy that knows its env's teams and spaces. It changes no chosen setting."""
        config = self.copy(copy_frozen=False)
        binding.bind(config)
        return config

    def env_defaults(self, spec: EnvSpec) -> tuple[Mapping[str, Any], str]:
        """The defaults that differ on this env, and why."""
        large, flows, own = (self.DEFAULTS.get(k, {}) for k in ("large", "flows", "own_views"))
        if self.recurrent:
            return own, RECURS
        if spec.has_flows:
            return {**large, **flows}, spec.unlike_a_game
        if not spec.small_game:
            return own, spec.unlike_a_game
        return large if spec.large_scenario else {}, "the scenario has many states or counts"

    def derived_settings(self) -> dict[str, Derived]:
        """The settings of a bound config that came from its env."""
        found = {k: own for k, own in self.derived.items() if same(getattr(self, k), own.value)}
        if self.normalise_observations == "auto" and self.normalises:
            found["normalise_observations"] = Derived(True, "the env is not one of ours")
        if shrunk := [own for own in self.env_info.spec.frames if own[2] > 1]:
            height, width, factor = shrunk[0]
            reason = f"frames of {height}x{width} are large, so their sides shrink {factor} times"
            found["frame_pixels"] = Derived(self.frame_pixels, reason)
        return found

    def resolved_settings(self) -> dict[str, Any]:
        """Every setting of a bound config, as training uses it."""
        values = {name: getattr(self, name) for name in self.SETTINGS}
        values |= {name: own.value for name, own in self.derived_settings().items()}
        values |= {"learner_class": self._learner_class} if self._learner_class else {}
        return values | {"normalise_observations": self.normalises}

    def checked(self, name: str, value: Any) -> Any:
        """`value`, with 2.0 made 2 where the setting takes whole numbers."""
        kind = self.SETTINGS[name].type or TYPES.get(name)
        return value if isinstance(value, Unchosen) or not kind else validated(name, value, kind)

    def check_settings(self) -> None:
        values = {name: self.checked(name, getattr(self, name)) for name in self.SETTINGS}
        self.__dict__.update(values, seed=validated("seed", self.seed))
        if self.num_learners > 1:
            raise SetupError(
                "num_learners must be 0 or 1. Several Learners would each hold part of the replay "
                "and could select different equilibria, whose average is not one. "
                "Scale with num_env_runners, or run more trials at once."
            )

    def check_batches(self) -> None:
        steps, step_bytes = self.total_train_batch_size, self.env_info.spec.step_bytes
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
        elif not self.in_evaluation:  # Tune's workers would keep these warnings in their logs.
            binding.tidy(self.copy(copy_frozen=False))

    @property
    def knows_env(self) -> bool:
        return INFO_KEY in self.env_config

    @property
    def title(self) -> str:
        return type(self).__name__.removesuffix("Config")

    @property
    def minibatch_steps(self) -> int:
        size = self.minibatch_size
        return self._in_env_steps("minibatch_size", size) if size else self.total_train_batch_size

    @property
    def total_train_batch_size(self) -> int:
        """In env steps."""
        return self._in_env_steps("train_batch_size", super().total_train_batch_size)

    def _in_env_steps(self, name: str, size: int) -> int:
        if self.count_steps_by == "agent_steps" and name in self.explicit:
            return -(-size // sum(self.env_info.spec.team_sizes))
        return size

    @property
    def unequal_rewards(self) -> str | None:
        """An example of teammates that learn being paid differently."""
        return self.env_info.learner_spec.traits.unequal_rewards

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

    def module_settings(self, module: str) -> Sequence[str]:
        """What may be overridden for this module."""
        return self.PER_TEAM if module in self.env_info.learner_ids else ()

    def get_config_for_module(self, module_id: str) -> Self:
        if not (overrides := self.algorithm_config_overrides_per_module.get(module_id)):
            return self
        config = copy.copy(self)
        config.__dict__.update(overrides)
        return config

    def get_evaluation_config_object(self) -> Self | None:
        config = super().get_evaluation_config_object()
        if config is None or not self.knows_env:
            return config
        binding.meet_env(config)
        # Callbacks and custom functions expect RLlib's own runners, and so do remote ones.
        stock = config.custom_evaluation_function or config.num_env_runners
        if (stock or episode_events(config)) and config.sampler != "stock":
            config.sampler, config.num_envs_per_env_runner = "stock", 1
        binding.choose_runner(config)
        return config

    def module_spaces(self, team: TeamSpec) -> tuple[Any, Any]:
        return team.spaces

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
            observations, actions = self.module_spaces(self.env_info.spec.teams[team])
            kind, settings = self.MODULE, self.team_model_config(team)
            if self.CUSTOM_MODULE and (custom := custom_spec(self, module)):
                kind, settings = self.CUSTOM_MODULE, settings | {"custom": custom}
            specs[module] = RLModuleSpec(kind, observations, actions, model_config=settings)
        extra = {} if inference_only else self.learner_only_specs()
        return MultiRLModuleSpec(rl_module_specs=specs | extra)

    def build_learner_connector(self, *args: Any, **kwargs: Any) -> Any:
        """Batches reach the Learner as arrays, and RLlib's pipeline is slow to build."""
        return None

    def build_learner_group(self, **kwargs: Any) -> Any:
        with private_api.without_process_group():
            return super().build_learner_group(**kwargs)


def unbounded(spec: EnvSpec) -> str | None:
    for team in spec.teams:
        if team.axes and not team.axes.bounded:
            return f"team {team.name!r} acts in an unbounded Box, which cannot be cut into bins"
    return None


class OffPolicyConfig(TeamConfig):
    """For algorithms that may explore, because they learn from any behaviour."""

    OPTIONS: ClassVar[tuple[str, ...]] = ("explore",)

    def exploration_at(self, steps: int) -> Exploration:
        """Epsilon falls in a straight line over the first half of the schedule."""
        rate = scheduled(self.epsilon, steps)
        if rate is None:
            fallen = min(1.0, 2 * self.progress(steps))
            rate = self.epsilon_start + fallen * (self.epsilon - self.epsilon_start)
        rate, restarts = rate if self.explore else 0.0, super().exploration_at(steps).restarts
        return Exploration(rate, self.explore_by == "team", restarts=restarts)
