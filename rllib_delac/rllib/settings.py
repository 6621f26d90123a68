"""Declaring an algorithm's settings, and the defaults that follow from its env."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from team_symmetric_envs.envs.outside.probe import SHORT_EPISODE
from team_symmetric_envs.envs.spec import EnvSpec

Rule = Callable[[Any, EnvSpec], Any]  # From a config and its env to a value, or to a Derived.

DEFAULT_DISCOUNT, OPEN_ENDED_DISCOUNT = 0.99, 0.9
_BATCH_BYTES, _MINIBATCH_BYTES, _SMALLEST_MINIBATCH = 2**27, 2**23, 8
_LARGE_STEP, _FEW_STATES = 2**16, 256


class Setting(NamedTuple):
    default: Any
    paper: Any = ...  # Under `preset="paper"`, if it differs.
    unset: Rule | None = None  # What None stands for.
    type: Any = None  # For pydantic, in place of the usual one for this name.

    @property
    def initial(self) -> Any:
        """The default, marked as one."""
        kind = _UNCHOSEN.get(type(self.default))
        return kind(self.default) if kind else self.default


class Derived(NamedTuple):
    """A value that follows from the env, and a clause that says why."""

    value: Any
    reason: str


class Unchosen:
    """Tells a default from a user's equal value, also after `to_dict` and Tune have carried it."""


class UnchosenInt(Unchosen, int): ...


class UnchosenFloat(Unchosen, float): ...


class UnchosenStr(Unchosen, str): ...


class UnchosenTuple(Unchosen, tuple): ...


_UNCHOSEN = {int: UnchosenInt, float: UnchosenFloat, str: UnchosenStr, tuple: UnchosenTuple}


def env_discount(config: Any, spec: EnvSpec) -> Derived:
    if spec.discount is None:
        return Derived(DEFAULT_DISCOUNT, "the env has no discount of its own")
    return Derived(spec.discount, "it is the env's own discount")


def discount_with_own_views(config: Any, spec: EnvSpec) -> Derived:
    """If episodes never terminate, a high gamma lets the critic's error swamp actions' effects."""
    if not spec.traits.open_ended:
        return env_discount(config, spec)
    reason = f"in random play, episodes do not terminate within {SHORT_EPISODE} steps on average"
    return Derived(OPEN_ENDED_DISCOUNT, f"{reason}, and states seldom repeat")


def batch_of(steps: int) -> Rule:
    """This many steps, or fewer where they are large."""
    return lambda _, spec: _at_most(steps, max(1, _BATCH_BYTES // spec.step_bytes), spec)


def minibatch_of(steps: int) -> Rule:
    """This many steps, or fewer where they are large, and at most a batch."""

    def rule(config: Any, spec: EnvSpec) -> Any:
        affordable = max(_SMALLEST_MINIBATCH, _MINIBATCH_BYTES // spec.step_bytes)
        return _at_most(min(steps, config.total_train_batch_size), affordable, spec)

    return rule


def updates_of(count: int) -> Rule:
    """This many for each batch, or half as many where steps are large and so costly."""
    return lambda _, spec: _at_most(count, count // (1 + (spec.step_bytes > _LARGE_STEP)), spec)


def _at_most(usual: int, limit: int, spec: EnvSpec) -> int | Derived:
    return usual if usual <= limit else Derived(limit, f"a step takes {spec.step_bytes:,} bytes")


def spread_batches(config: Any, spec: EnvSpec) -> Any:
    """From 256 to 1,024 steps, so that a run has about a thousand updates where it can."""
    steps = 256 * int(np.clip(2 ** np.ceil(np.log2(config.schedule_steps / 256_000)), 1, 4))
    found = batch_of(steps)(config, spec) if spec.has_flows else steps
    return Derived(steps, "the run then has about 1,000 updates") if found == steps else found


def by_states(few: float, many: float) -> Rule:
    """One value for a scenario with up to 256 states, and another past that."""
    reason = f"the scenario has more than {_FEW_STATES} states"
    return lambda _, spec: few if math.prod(spec.levels) <= _FEW_STATES else Derived(many, reason)


def parallel_games(games: int) -> Rule:
    """For `num_envs_per_env_runner`. RLlib's own runner gains nothing from more than a few."""
    stock = Derived(4, "the sampler is 'stock'")
    return lambda config, _: stock if config.sampler == "stock" else games


def eighth_of_the_run(config: Any, spec: EnvSpec) -> int:
    return min(max(config.schedule_steps // 8, 256), 4096)


# These are the same for all ten algorithms.
SHARED = {
    "gamma": Setting(None, unset=env_discount),
    "schedule_steps": Setting(50_000),
    "lr_decay": Setting(0.01, paper=1.0),
    "grad_clip": Setting(None, paper=0.5),
    "standardise": Setting(True, paper=False),
    "hidden_layers": Setting((64, 64)),
    "normalise_observations": Setting("auto", paper=False),
    "encode_images": Setting(True, paper=False),
    "longest_episode": Setting(100_000),
    "estimate_budget": Setting(0.2),
    "scoring_steps": Setting(None, unset=eighth_of_the_run),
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
OWN_VIEWS: dict[str, Any] = {"gamma": discount_with_own_views}


def scheduled(value: Any, steps: int) -> float | None:
    """A list schedule's value after `steps`. None if `value` is a plain number."""
    if not isinstance(value, list | tuple):
        return None
    return float(np.interp(steps, [at for at, _ in value], [level for _, level in value]))
