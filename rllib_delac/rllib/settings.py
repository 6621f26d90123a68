"""Declaring an algorithm's settings, and the defaults that follow from its env."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from team_symmetric_envs.envs.actions import DEFAULT_BINS
from team_symmetric_envs.envs.outside.frames import DEFAULT_PIXELS
from team_symmetric_envs.envs.spec import LARGE_STEP_BYTES, EnvSpec

Rule = Callable[[Any, EnvSpec], Any]  # From a config and its env to a value, or to a Derived.

DEFAULT_DISCOUNT, SEARCHING_DISCOUNT, OPEN_ENDED_DISCOUNT = 0.99, 0.95, 0.9
_BATCH_BYTES, _MINIBATCH_BYTES, _SMALLEST_MINIBATCH = 2**27, 2**23, 8
_FEW_STATES, _STEPS_A_WORLD = 256, 8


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
    """With none of the env's own, an episode's last reward keeps at least 60% of its worth."""
    if spec.discount is not None:
        return Derived(spec.discount, "it is the env's own discount")
    length = spec.traits.terminates_after if spec.layout > 4 and not config.paper_preset else 0
    if (gamma := round(1 - 0.5 / max(length, 1), 4)) > DEFAULT_DISCOUNT:
        return Derived(gamma, f"in random play, an episode terminated after {length} steps")
    return Derived(DEFAULT_DISCOUNT, "the env has no discount of its own")


def discount_with_own_views(config: Any, spec: EnvSpec) -> Derived:
    """If episodes never terminate, a high gamma lets the critic's error swamp actions' effects."""
    traits = spec.traits
    only_cut_off = traits.cut_after and not traits.terminates_after
    sparse = traits.open_ended and not traits.dense_rewards and spec.layout > 4
    if (traits.rare_rewards or sparse) and only_cut_off and spec.discount is None:
        # A longer horizon would rest on states past the time limit, which no episode reaches.
        least = SEARCHING_DISCOUNT if traits.rare_rewards else OPEN_ENDED_DISCOUNT
        gamma = max(round(1 - 2.5 / traits.cut_after, 4), least)
        pay = "seldom earns anything" if traits.rare_rewards else "earns nothing new in most steps"
        reason = f"random play {pay}, and is cut off after {traits.cut_after} steps"
        return Derived(min(gamma, DEFAULT_DISCOUNT), reason)
    may_pay_late = spec.layout > 4 and (traits.terminates_after or not traits.dense_rewards)
    if may_pay_late or not traits.open_ended:
        return env_discount(config, spec)
    reason = "in random play, episodes do not terminate, states seldom repeat, and most steps pay"
    return Derived(OPEN_ENDED_DISCOUNT, reason)


def batch_of(steps: int) -> Rule:
    """This many steps. It is fewer where they are large, and more where the env is a batch."""

    def rule(config: Any, spec: EnvSpec) -> Any:
        wanted = max(steps, _STEPS_A_WORLD * spec.worlds)
        found = _at_most(wanted, max(1, _BATCH_BYTES // spec.step_bytes), spec)
        reason = f"the env is a batch of {spec.worlds} games"
        return Derived(wanted, reason) if found == wanted != steps else found

    return rule


def minibatch_of(steps: int) -> Rule:
    """This many steps, or fewer where they are large, and at most a batch."""

    def rule(config: Any, spec: EnvSpec) -> Any:
        affordable = max(_SMALLEST_MINIBATCH, _MINIBATCH_BYTES // spec.step_bytes)
        return _at_most(min(steps, config.total_train_batch_size), affordable, spec)

    return rule


def updates_of(count: int) -> Rule:
    """This many for each batch, or half as many where steps are large and so costly."""
    return lambda _, spec: _at_most(
        count, count // (1 + (spec.step_bytes > LARGE_STEP_BYTES)), spec
    )


def unless_frames(usual: Any, gentler: float) -> Rule:
    """At the usual rates, convolutions over frames learn a batch by heart, or their units die."""

    def rule(config: Any, spec: EnvSpec) -> Any:
        if spec.has_images and spec.frames:
            return Derived(gentler, "agents see frames")
        return usual(config, spec) if callable(usual) else usual

    return rule


def replay_bytes(config: Any, spec: EnvSpec) -> Any:
    return Derived(2**27, "replay compresses large frames") if spec.large_frames else 2**29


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
    "recurrent": Setting(False),
    "lstm_cell_size": Setting(64),
    "max_seq_len": Setting(32),
    "burn_in": Setting(8),
    "team_size_range": Setting(None),
    "size_parameter": Setting("team_sizes"),
    "normalise_observations": Setting("auto", paper=False),
    "encode_images": Setting(True, paper=False),
    "action_bins": Setting(DEFAULT_BINS),
    "frame_pixels": Setting(DEFAULT_PIXELS),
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

# With recurrent actors. Each game then gives a batch several steps in a row.
RECURS = "the actors are recurrent"
RECURRENT: dict[str, Any] = {"num_envs_per_env_runner": 16}


def scheduled(value: Any, steps: int) -> float | None:
    """A list schedule's value after `steps`. None if `value` is a plain number."""
    if not isinstance(value, list | tuple):
        return None
    return float(np.interp(steps, [at for at, _ in value], [level for _, level in value]))
