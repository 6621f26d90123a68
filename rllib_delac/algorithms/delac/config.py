"""DelAC's settings, its choice of critic, and its Algorithm."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from gymnasium import spaces
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from rllib_delac.algorithms.base.algorithm import TeamAlgorithm
from rllib_delac.algorithms.base.config import TeamConfig
from rllib_delac.algorithms.base.custom import CustomActor
from rllib_delac.algorithms.base.per_module import custom_spec
from rllib_delac.algorithms.base.setting_checks import one_of, whole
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
from rllib_delac.algorithms.delac.actor import DelegateActor
from rllib_delac.algorithms.delac.by_counts import CountDelACLearner
from rllib_delac.algorithms.delac.by_flows import FlowDelACLearner
from rllib_delac.algorithms.delac.by_rows import PooledDelACLearner
from rllib_delac.algorithms.delac.by_shares import FactoredDelACLearner
from rllib_delac.algorithms.flows.critic import FlowCritic
from rllib_delac.algorithms.pooled.critic import PooledCritic
from rllib_delac.algorithms.stage.config import FACTORED, StageConfig
from rllib_delac.algorithms.stage.critics import FORMS
from rllib_delac.errors import SetupError
from rllib_delac.sampling.env_info import CRITIC, EnvInfo
from rllib_delac.sampling.exploration import Exploration
from team_symmetric_envs.envs.outside.observations import spans_of

POOLED, FLOWS = "pooled", "flows"
# "auto" takes the flow critic from this many agents a team. Fewer gain much by watching the shares.
FEWEST_FLOWING, MAX_FLOWS = 50, 20_000
COUNTS_ONLY, POOLED_ONLY = ("pool_targets", "steady_selection"), ("return_steps", "stage_step")


class DelACConfig(StageConfig):
    """The default is our most accurate form. `.preset("paper")` is Algorithm 1 as published."""

    MODULE, LEARNER, FACTORED_LEARNER = DelegateActor, CountDelACLearner, FactoredDelACLearner
    CUSTOM_MODULE, PER_TEAM = CustomActor, (*TeamConfig.PER_TEAM, "actor_betas")
    # The `own` values are those of the pooled critic, and the `counted` ones the flow critic's.
    SETTINGS = {
        **SHARED,
        "lr": Setting(
            3e-3,
            own=lambda _, info: 3e-3 if info.has_images else 6e-3,
            large=by_states(3e-3, 1e-2),
            paper=3e-4,
        ),
        "actor_betas": Setting((0.8, 0.95), own=(0.5, 0.95), paper=(0.9, 0.999)),
        "critic": Setting(
            "auto", paper="counts", check=one_of("auto", *FORMS, FACTORED, POOLED, FLOWS)
        ),
        "critic_lr": Setting(1e-2, own=3e-3, large=5e-3, paper=3e-2),
        "critic_betas": Setting((0.9, 0.99), paper=(0.9, 0.999)),
        "critic_targets": Setting("bootstrap", paper="monte_carlo"),
        "train_batch_size": Setting(256, own=batch_of(256), large=spread_batches),
        "minibatch_size": Setting(None, own=minibatch_of(256), large=512, counted=256),
        "num_epochs": Setting(4, own=updates_of(8), large=by_states(8, 16)),
        "num_envs_per_env_runner": parallel_games(256),
        # The paper names no activation, and tanh saturates at its critic rate.
        "activation": Setting("tanh", own="silu", paper="relu"),
        "explore_by": Setting("team"),
        "epsilon_start": Setting(1.0, own=0.6, paper=0.0),
        "epsilon": Setting(0.6, own=0.3, large=0.9, paper=0.0),
        "replay_capacity": Setting(
            100_000, large=1_000_000, counted=50_000, paper=0, check=whole(0, 10**7)
        ),
        "restart_chance": Setting(0.0, large=by_states(0.3, 0.6), counted=0.0),
        "replay_bytes": Setting(2**29),
        "pool_targets": Setting(True),
        "steady_selection": Setting(True, paper=False),
        "return_steps": Setting(1),
        "stage_step": Setting(0.1),
        "check_symmetry": Setting(True),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or DelAC)

    @property
    def whole_episodes(self) -> bool:
        return self.critic_targets == "monte_carlo" or super().whole_episodes

    @classmethod
    def misfit(cls, info: EnvInfo) -> str | None:
        return cls.payoff_misfit(info) if _may_pool(info) else super().misfit(info)

    def critic_form(self, info: EnvInfo) -> str:
        info = self.trusted(info)
        counts_serve = info.small_game and not self.table_misfit(info)
        crowds = min(info.roster.team_sizes) >= FEWEST_FLOWING and not self.paper_preset
        if self.critic == "auto" and crowds and not self.flows_misfit(info):
            return FLOWS
        if self.critic == "auto" and _may_pool(info) and not counts_serve:
            return POOLED
        return super().critic_form(info)

    def flows_misfit(self, info: EnvInfo) -> str | None:
        if not (info.counted and info.horizon) or info.frozen:
            return "it needs own states, a horizon, the array sampler, and every team to learn"
        if np.dot(info.own_states, info.roster.num_actions) * max(info.own_states) > MAX_FLOWS:
            return f"its size limit is {MAX_FLOWS:,} moves from a state, by an action, to a state"
        if any(custom_spec(self, module) for module in info.module_ids):
            return "its actors must ignore the shares, which rl_module_spec's module may not"
        if self.critic_targets != "bootstrap" or self.normalise_observations is True:
            return "it takes neither Monte Carlo targets nor normalised observations"
        return None

    def defaults_column(self, info: EnvInfo) -> str | None:
        return "counted" if self.critic_form(info) == FLOWS else super().defaults_column(info)

    def has_own_views(self, info: EnvInfo) -> bool:
        return self.critic_form(info) == POOLED

    def exploration_at(self, steps: int) -> Exploration:
        # Other critics read no rows, and a `batched` env has only one a team.
        by_row = not self.env_info.batched and self.chosen_critic in (POOLED, FLOWS)
        exploration = super().exploration_at(steps)
        return replace(exploration, by_row=True) if by_row else exploration

    @property
    def chosen_critic(self) -> str | None:
        return self.critic_form(self.learner_info) if self.knows_env else None

    def check_fit(self, info: EnvInfo) -> None:
        if self.critic_form(info) == FLOWS:
            if reason := self.flows_misfit(info):
                raise SetupError(
                    f"DelAC's {FLOWS!r} critic does not fit this env: {reason}. "
                    "Set critic to 'auto'."
                )
        elif not self.has_own_views(info) or self.payoff_misfit(self.trusted(info)):
            super().check_fit(info)

    def unused_settings(self, info: EnvInfo) -> Mapping[str, str]:
        others = {POOLED: COUNTS_ONLY} | dict.fromkeys((FACTORED, FLOWS), COUNTS_ONLY + POOLED_ONLY)
        unused = others.get(self.critic_form(info), POOLED_ONLY)
        reason = f"the {self.critic_form(info)!r} critic does not use it"
        return {**super().unused_settings(info), **dict.fromkeys(unused, reason)}

    def factored_conflict(self) -> str | None:
        if self.critic_targets != "bootstrap":
            return "it fits single steps, so critic_targets must be 'bootstrap'"
        return super().factored_conflict()

    def critic_with_no_table(self, info: EnvInfo) -> str:
        return FACTORED if info.levels else POOLED

    def get_default_learner_class(self) -> type:
        own: dict[str | None, type] = {POOLED: PooledDelACLearner, FLOWS: FlowDelACLearner}
        return own.get(self.chosen_critic) or super().get_default_learner_class()

    def learner_only_specs(self) -> dict[str, RLModuleSpec]:
        info = self.learner_info
        state = spaces.Box(-np.inf, np.inf, (info.hidden_width,), np.float32)
        if self.chosen_critic == FLOWS:
            shape = {"own_states": info.own_states, "num_actions": info.roster.num_actions}
            settings = self.critic_model_config() | shape | {"horizon": info.horizon}
            return {
                CRITIC: RLModuleSpec(FlowCritic, state, learner_only=True, model_config=settings)
            }
        if not self.has_own_views(info):
            return super().learner_only_specs()
        inputs = [self.inputs(spans_of(recipe)) for recipe in info.recipes]
        settings = self.critic_model_config() | {
            "teams": list(zip(info.widths, info.roster.num_actions, inputs)),
            "inputs": self.inputs(info.state_spans),
        }
        return {CRITIC: RLModuleSpec(PooledCritic, state, learner_only=True, model_config=settings)}


def _may_pool(info: EnvInfo) -> bool:
    """Whether "auto" may choose the pooled critic. Our own envs are games over counts."""
    return not info.batched and info.layout > 1


class DelAC(TeamAlgorithm):
    CONFIG = DelACConfig
