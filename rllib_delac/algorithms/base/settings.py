"""Declaring an algorithm's settings. Each config has one table of them, SETTINGS."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rllib_delac.algorithms.base.setting_checks import Check
from rllib_delac.sampling.env_info import EnvInfo

Rule = Callable[[Any, EnvInfo], Any]  # From a config and its env to a value.


class Setting(NamedTuple):
    """Where `paper` is left out, it is the default."""

    default: Any
    paper: Any = ...  # Under `preset="paper"`.
    unset: Rule | None = None  # What None stands for.
    check: Check | None = None  # In place of the usual one for this name.


def parallel_games(games: int) -> Setting:
    """`num_envs_per_env_runner`. RLlib's own runner gains nothing from more than a few."""
    return Setting(None, paper=4, unset=lambda config, _: 4 if config.sampler == "stock" else games)


# These are the same for all ten algorithms.
SHARED = {
    "gamma": Setting(None, unset=lambda _, info: info.discount),
    "schedule_steps": Setting(50_000),
    "lr_decay": Setting(0.01, paper=1.0),
    "grad_clip": Setting(None, paper=0.5),
    "standardise": Setting(True, paper=False),
    "hidden_layers": Setting((64, 64)),
    "initial_strategies": Setting(None),
    "sampler": Setting("array"),
    "min_sample_timesteps_per_iteration": Setting(1024),
    "num_env_runners": Setting(0),
    "num_cpus_per_env_runner": Setting(1),
    "num_learners": Setting(0),
    "num_gpus_per_learner": Setting(0),
}


def scheduled(value: Any, steps: int) -> float | None:
    """A list schedule's value after `steps`. None if `value` is a plain number."""
    if not isinstance(value, list | tuple):
        return None
    return float(np.interp(steps, [at for at, _ in value], [level for _, level in value]))
