"""Declaring an algorithm's settings. Each config has one table of them, SETTINGS."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rllib_delac.algorithms.base.setting_checks import Check
from rllib_delac.sampling.env_info import EnvInfo

Rule = Callable[[Any, EnvInfo], Any]  # From a config and its env to a value.


_BATCH_BYTES, _MINIBATCH_BYTES, _SMALLEST_MINIBATCH = 2**27, 2**23, 8
_LARGE_STEP, _FEW_STATES = 2**16, 256


class Setting(NamedTuple):
    """Where `own`, `paper` or `large` is left out, it is the default. `counted` is `large`."""

    default: Any
    own: Any = ...  # A value or Rule for envs that are no small game: agents have their own views.
    paper: Any = ...  # Under `preset="paper"`.
    large: Any = ...  # A value or Rule for scenarios with large teams or many states.
    counted: Any = ...  # The same for scenarios with own states, sampled by counts.
    unset: Rule | None = None  # What None stands for.
    check: Check | None = None  # In place of the usual one for this name.
    yields: bool = False  # Whether RLlib's `model_config` comes before the default.

    @property
    def depends_on_env(self) -> bool:
        return any(value is not ... for value in (self.own, self.large, self.counted))

    @property
    def initial(self) -> Any:
        """The default. If the env or `model_config` may replace it, its type says so."""
        if not (self.depends_on_env or self.yields) or self.default is None:
            return self.default
        return _UNCHOSEN[type(self.default)](self.default)

    def resolve(self, value: Any, config: Any, info: EnvInfo, column: str | None) -> Any:
        """What a config's `value` comes to on this env. A chosen value stays as it is."""
        if value is not None and not isinstance(value, Unchosen):
            return value
        column = "large" if column == "counted" and self.counted is ... else column
        if column and (special := getattr(self, column)) is not ...:
            return special(config, info) if callable(special) else special
        return self.unset(config, info) if self.unset else self.default


class Unchosen:
    """Tells a default from a user's equal value, also after `to_dict` and Tune have carried it."""


class UnchosenInt(Unchosen, int): ...


class UnchosenFloat(Unchosen, float): ...


class UnchosenStr(Unchosen, str): ...


class UnchosenTuple(Unchosen, tuple): ...


_UNCHOSEN = {int: UnchosenInt, float: UnchosenFloat, str: UnchosenStr, tuple: UnchosenTuple}


def batch_of(steps: int) -> Rule:
    """This many steps, or fewer where they are large."""
    return lambda _, info: max(1, min(steps, _BATCH_BYTES // info.step_bytes))


def minibatch_of(steps: int) -> Rule:
    """This many steps, or fewer where they are large, and at most a batch."""

    def rule(config: Any, info: EnvInfo) -> int:
        affordable = max(_SMALLEST_MINIBATCH, _MINIBATCH_BYTES // info.step_bytes)
        return min(steps, affordable, config.total_train_batch_size)

    return rule


def updates_of(count: int) -> Rule:
    """This many for each batch, or half as many where steps are large and so costly."""
    return lambda _, info: count // 2 if info.step_bytes > _LARGE_STEP else count


def spread_batches(config: Any, info: EnvInfo) -> int:
    """From 256 to 1,024 steps, so that a run has about a thousand updates where it can."""
    steps = 256 * int(np.clip(2 ** np.ceil(np.log2(config.schedule_steps / 256_000)), 1, 4))
    return batch_of(steps)(config, info) if info.counted else steps


def by_states(few: float, many: float) -> Rule:
    """One value for a scenario with up to 256 states, and another past that."""
    return lambda _, info: few if math.prod(info.levels) <= _FEW_STATES else many


def parallel_games(games: int, large: int | None = None) -> Setting:
    """`num_envs_per_env_runner`. RLlib's own runner gains nothing from more than a few."""

    def rule(count: int) -> Rule:
        return lambda config, _: 4 if config.sampler == "stock" else count

    return Setting(None, paper=4, unset=rule(games), large=rule(large or games))


# These are the same for all ten algorithms.
SHARED = {
    "gamma": Setting(
        None,
        # With no end to anchor them, far-sighted values drift by more than actions differ.
        own=lambda _, info: 0.9 if info.open_ended else info.discount,
        unset=lambda _, info: info.discount,
    ),
    "schedule_steps": Setting(50_000),
    "lr_decay": Setting(0.01, paper=1.0),
    "grad_clip": Setting(None, paper=0.5),
    "standardise": Setting(True, paper=False),
    "hidden_layers": Setting((64, 64), yields=True),
    "normalise_observations": Setting("auto", paper=False),
    "encode_images": Setting(True, paper=False),
    "longest_episode": Setting(100_000),
    "estimate_budget": Setting(0.2),
    "restart_chance": Setting(0.0),
    "initial_strategies": Setting(None),
    "sampler": Setting("array"),
    "compiled": Setting(True),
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
