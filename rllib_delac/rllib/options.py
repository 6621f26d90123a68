"""RLlib's options. Those listed here work, and any other that a user changes draws a warning.

Names are the config's attributes. docs/rllib.md has the same list.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Collection, Mapping
from itertools import takewhile
from traceback import walk_stack
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.utils import force_list
from ray.tune.search.sample import Domain

from rllib_delac.rllib.array_runner import ArrayEnvRunner
from rllib_delac.rllib.stock_runner import make_connector

# Only RLlib's own EnvRunner builds the episodes that these are given.
EPISODE_EVENTS = (
    "on_environment_created",
    "on_episode_created",
    "on_episode_start",
    "on_episode_step",
    "on_episode_end",
    "on_sample_end",
)
_ALGORITHM_EVENTS = (
    "on_algorithm_init",
    "on_train_result",
    "on_evaluate_start",
    "on_evaluate_end",
    "on_checkpoint_loaded",
    "on_env_runners_recreated",
)
WORKING = (
    *("env", "env_config", "seed", "log_level", "log_sys_usage", "_validate_config"),
    *("batch_mode", "_train_batch_size_per_learner", "_learner_class", "learner_config_dict"),
    *("_model_config", "_rl_module_spec", "algorithm_config_overrides_per_module"),
    *("policies", "policy_mapping_fn", "policies_to_train", "count_steps_by"),
    *("callbacks_class", *(f"callbacks_{event}" for event in EPISODE_EVENTS + _ALGORITHM_EVENTS)),
    *("evaluation_interval", "evaluation_duration", "evaluation_duration_unit"),
    *("evaluation_config", "evaluation_num_env_runners", "custom_evaluation_function"),
    *("min_time_s_per_iteration", "min_train_timesteps_per_iteration"),
    *("metrics_num_episodes_for_smoothing", "stats_cls_lookup"),
    *("num_cpus_for_main_process", "custom_resources_for_main_process", "placement_strategy"),
    *("custom_resources_per_env_runner", "sample_timeout_s"),
    *("num_cpus_per_learner", "custom_resources_per_learner", "local_gpu_idx"),
    *("validate_env_runners_after_construction", "restart_failed_env_runners"),
    *("ignore_env_runner_failures", "max_num_env_runner_restarts"),
    *("env_runner_health_probe_timeout_s", "env_runner_restore_timeout_s"),
)
# What RLlib keeps for itself.
BOOKKEEPING = (
    *("algo_class", "_is_frozen", "_is_online", "_per_module_overrides", "in_evaluation"),
    *("_prior_exploration_config", "simple_optimizer", "worker_index", "class"),
)
_SPELLED = {
    "framework_str": "framework",
    "stats_cls_lookup": "custom_stats_cls_lookup",
    "dataset_num_iters_per_eval_runner": "dataset_num_iters_per_offline_eval_runner",
    **{
        f"_{name}": name
        for name in (
            *("env_to_module_connector", "module_to_env_connector", "learner_connector"),
            *("is_atari", "learner_class", "model_config", "rl_module_spec"),
            "train_batch_size_per_learner",
        )
    },
}
_NO_CONNECTORS = "an exported policy could not repeat it. Wrap the env, or set "
_REASONS = {
    "_env_to_module_connector": _NO_CONNECTORS + "normalise_observations",
    "_module_to_env_connector": _NO_CONNECTORS + "an action mask",
    "_learner_connector": "batches reach the Learner as arrays. Wrap the env",
    "observation_filter": "set normalise_observations",
    "clip_rewards": "regret is measured on the env's own rewards. Wrap the env",
    "env_runner_cls": "set sampler to 'array' or 'stock'",
    "grad_clip_by": "grad_clip bounds each network's norm",
    "lr_schedule": "give lr a list of [step, value] pairs",
    "entropy_coeff_schedule": "give entropy_coeff a list of [step, value] pairs",
    "model": "use rl_module(model_config=...)",
    "num_gpus": "set num_gpus_per_learner",
    "num_gpus_per_env_runner": "actors run in NumPy on the CPU. Set num_gpus_per_learner",
    "replay_buffer_config": "set replay_capacity",
    "rollout_fragment_length": "set train_batch_size",
    "training_intensity": "set num_epochs",
}


def no_effect(option: str, reason: str) -> None:
    """The warning points at the user's own line."""
    packages = (
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in walk_stack(sys._getframe())
    )
    ours = takewhile(("rllib_delac", "ray", "contextlib").__contains__, packages)
    warnings.warn(f"{option} has no effect: {reason}.", stacklevel=1 + len(list(ours)))


def spelled(attribute: str) -> str:
    """The name by which RLlib's methods take this attribute."""
    if attribute.startswith("callbacks_on_"):
        return attribute.removeprefix("callbacks_")
    return _SPELLED.get(attribute, attribute)


def changed(config: AlgorithmConfig) -> dict[str, Any]:
    """The attributes in which `config` differs from a fresh one."""
    fresh = vars(type(config)())
    return {
        name: value
        for name, value in vars(config).items()
        if not (name in BOOKKEEPING or name.startswith("__"))  # Tune passes its own so.
        and not (name in fresh and same(value, fresh[name]))
    }


def drop_ignored(config: AlgorithmConfig, working: Collection[str]) -> None:
    """Warn of each changed option that is not `working`, and put its default back."""
    fresh, title = vars(type(config)()), config.title
    stock = next(cls for cls in type(config).__mro__ if cls.__module__.startswith("ray."))
    options = vars(stock())
    for name, value in changed(config).items():
        if name in working or _is_ours(value):
            continue
        if name not in fresh:  # It stays, since a callback may read it.
            no_effect(name, f"{title} has no such option")
        elif name in options:
            no_effect(spelled(name), _REASONS.get(name, f"{title} does not use it"))
            setattr(config, name, fresh[name])


def same(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(first == second)
    except (ValueError, AttributeError):  # Arrays, and a PolicySpec beside a tuple.
        return False


def episode_events(config: AlgorithmConfig) -> list[str]:
    """Those of the EPISODE_EVENTS that the config has a callback for."""
    classes = force_list(config.callbacks_class)
    return [
        event
        for event in EPISODE_EVENTS
        if getattr(config, f"callbacks_{event}")
        or any(getattr(cls, event, None) is not getattr(RLlibCallback, event) for cls in classes)
    ]


def is_search_space(value: Any) -> bool:
    """Whether Tune has yet to draw some part of `value`."""
    if isinstance(value, list | tuple):
        return any(map(is_search_space, value))
    return isinstance(value, Domain) or (isinstance(value, Mapping) and "grid_search" in value)


def _is_ours(value: Any) -> bool:
    """Whether a bound config chose this value itself."""
    return value is ArrayEnvRunner or getattr(value, "func", None) is make_connector
