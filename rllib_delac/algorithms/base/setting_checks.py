"""The values that each setting accepts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.games import checks

Check = Callable[[str, Any], Any]  # It gives the value to keep.
MAX_BATCH = 2**20


def real(low: float = 0, high: float = np.inf) -> Check:
    def check(name: str, value: Any) -> Any:
        checks.number(name, value, low, high)
        return value

    return check


def whole(low: int = 1, high: float = np.inf) -> Check:
    return lambda name, value: checks.whole_number(name, value, low, high)


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def one_of(*choices: Any) -> Check:
    def check(name: str, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value  # As Tune may draw it.
        if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
            raise SetupError(unknown_name(f"{name} value", value, map(str, choices)))
        return value

    return check


flag = one_of(True, False)


def listed(each: Check) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple) or not value:
            raise SetupError(f"{name} must be a list that is not empty, not {value!r}.")
        items = [each(f"Each entry of {name}", item) for item in value]
        return items if isinstance(value, list) else tuple(items)

    return check


def schedule(each: Check) -> Check:
    """A number, or RLlib's list of [step, value] pairs."""

    def check(name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return each(name, value)
        listed(listed(real()))(name, value)
        if any(len(pair) != 2 for pair in value):
            raise SetupError(f"{name} must be a number, or a list of [step, value] pairs.")
        for _, level in value:
            each(name, level)
        return value

    return check


def betas(name: str, value: Any) -> Any:
    listed(real(0, 0.999_999))(name, value)
    if len(value) != 2:
        raise SetupError(f"{name} must be Adam's two decay rates, such as 0.9,0.999.")
    return value


CHECKS: dict[str, Check] = {
    "activation": one_of("tanh", "relu", "silu", "elu"),
    "actor_betas": betas,
    "check_symmetry": flag,
    "clip_param": real(),
    "compiled": flag,
    "critic_betas": betas,
    "critic_lr": schedule(real()),
    "critic_targets": one_of("bootstrap", "monte_carlo"),
    "double_q": flag,
    "encode_images": flag,
    "entropy_coeff": schedule(real()),
    "epsilon": schedule(real(0, 1)),
    "epsilon_start": real(0, 1),
    "estimate_budget": real(0, 100),
    "explore_by": one_of("agent", "team"),
    "extra_critic_epochs": whole(0),
    "gamma": optional(real(0, 1)),
    "grad_clip": optional(real()),
    "hidden_layers": listed(whole(1, 8192)),
    "initial_strategies": optional(listed(listed(real(0, 1)))),
    "lambda_": real(0, 1),
    "longest_episode": whole(),
    "lr": schedule(real()),
    "lr_decay": real(0, 1),
    "merge_replay": flag,
    "min_sample_timesteps_per_iteration": whole(0),
    "minibatch_size": optional(whole(1, MAX_BATCH)),
    "mixer_width": whole(1, 1024),
    "normalise_observations": one_of("auto", True, False),
    "num_cpus_per_env_runner": real(),
    "num_env_runners": whole(0),
    "num_envs_per_env_runner": optional(whole(1, MAX_BATCH)),
    "num_epochs": whole(),
    "num_gpus_per_learner": real(),
    "num_learners": whole(0),
    "pool_targets": flag,
    "replay_bytes": whole(),
    "replay_capacity": whole(1, 10**7),
    "restart_chance": real(0, 1),
    "return_steps": whole(1, 100),
    "sampler": one_of("array", "stock"),
    "schedule_steps": whole(),
    "stage_step": real(0, 1),
    "standardise": flag,
    "steady_selection": flag,
    "target_network_update_freq": whole(),
    "td_error_loss_fn": one_of("mse", "huber"),
    "train_batch_size": whole(1, MAX_BATCH),
}
