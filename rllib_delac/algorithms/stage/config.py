"""The limits of algorithms with a critic over counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from rllib_delac.algorithms.base.config import OffPolicyConfig
from rllib_delac.algorithms.base.per_module import SHAPE, network_shape
from rllib_delac.algorithms.factored.critic import FactoredCritic
from rllib_delac.algorithms.stage.critics import FORMS, default_form, reduced_sizes
from rllib_delac.errors import POOL_REWARDS, SetupError
from rllib_delac.sampling.env_info import CRITIC, EnvInfo
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.rules import size_excess

MAX_STAGE_ENTRIES = 10**7
# Past this, a critic that outputs or enumerates whole tables would need gigabytes.
MAX_EXPLICIT_ENTRIES = 600_000
MAX_TEAM_COUNTS = 50_000
FACTORED = "factored"


class StageConfig(OffPolicyConfig):
    FACTORED_LEARNER: ClassVar[type | None] = None

    @classmethod
    def misfit(cls, info: EnvInfo) -> str | None:
        if cls.FACTORED_LEARNER and not cls.factored_misfit(info):
            return None
        return cls.payoff_misfit(info) or cls.table_misfit(info)

    @classmethod
    def factored_misfit(cls, info: EnvInfo) -> str | None:
        if not info.levels or info.layout == 1:
            return "it reads the state variables of a Scenario, in a run begun by this release"
        return size_excess(info.roster, math.prod(info.levels))

    @classmethod
    def payoff_misfit(cls, info: EnvInfo) -> str | None:
        if info.unequal_rewards:
            return f"a team has one payoff, but {info.unequal_rewards}. {POOL_REWARDS}"
        return None

    @classmethod
    def table_misfit(cls, info: EnvInfo) -> str | None:
        """Why no critic over counts would serve."""
        if info.asymmetry:
            return (
                f"it assumes that only action counts matter, but the env fails the symmetry "
                f"check, since {info.asymmetry}"
            )
        roster = info.roster
        if roster.table_entries() > MAX_STAGE_ENTRIES or max(roster.table_shape) > MAX_TEAM_COUNTS:
            return (
                f"its stage game is past the size limit of {MAX_STAGE_ENTRIES:,} payoffs and "
                f"{MAX_TEAM_COUNTS:,} count vectors a team"
            )
        if Roster(reduced_sizes(roster), roster.num_actions).table_entries() > MAX_EXPLICIT_ENTRIES:
            return (
                f"even with one player a team, its stage game is past the size limit of "
                f"{MAX_EXPLICIT_ENTRIES:,} payoffs"
            )
        return None

    def trusted(self, info: EnvInfo) -> EnvInfo:
        """Without `check_symmetry`, the env is taken to be symmetric."""
        return info if self.check_symmetry else replace(info, asymmetry=None, unequal_rewards=None)

    def check_fit(self, info: EnvInfo) -> None:
        super().check_fit(self.trusted(info))
        self.check_critic(info)

    def check_critic(self, info: EnvInfo) -> None:
        form, name = self.critic_form(info), type(self).__name__.removesuffix("Config")
        if form == FACTORED and (conflict := self.factored_conflict()):
            raise SetupError(f"The settings do not suit the {FACTORED!r} critic: {conflict}.")
        if form == FACTORED:
            reason, others = self.factored_misfit(info), "auto"
        else:
            reason, others = self.table_misfit(self.trusted(info)), self.critic_with_no_table(info)
        if reason:
            raise SetupError(
                f"{name}'s {form!r} critic does not fit this env: {reason}. "
                f"Set critic to {others!r}."
            )
        if form not in ("smooth", FACTORED) and info.roster.table_entries() > MAX_EXPLICIT_ENTRIES:
            raise SetupError(
                f"The stage game is past the {form!r} critic's size limit of "
                f"{MAX_EXPLICIT_ENTRIES:,} payoffs. Set critic to 'smooth'."
            )

    def critic_with_no_table(self, info: EnvInfo) -> str:
        return FACTORED

    def check_batches(self) -> None:
        super().check_batches()
        over_counts = self.critic_form(self.learner_info) in FORMS
        if over_counts and self.minibatch_steps < self.total_train_batch_size:
            raise SetupError(
                "A critic over counts fits all its rows at once: unset minibatch_size."
            )

    def critic_form(self, info: EnvInfo) -> str:
        if self.critic != "auto":
            return self.critic
        barred = self.paper_preset or self.factored_misfit(info) or self.factored_conflict()
        return FACTORED if info.large_scenario and not barred else default_form(info.roster)

    def factored_conflict(self) -> str | None:
        """What the settings ask for that the factored critic cannot do."""
        return "a scenario never ends, so gamma must be below 1" if self.gamma == 1 else None

    def defaults_column(self, info: EnvInfo) -> str | None:
        if self.critic_form(info) == FACTORED:
            return "large"
        return "own" if self.has_own_views(info) else None

    def get_default_learner_class(self) -> type:
        factored = self.knows_env and self.critic_form(self.learner_info) == FACTORED
        return self.FACTORED_LEARNER if factored and self.FACTORED_LEARNER else self.LEARNER

    def bound(self) -> Self:
        config = super().bound()
        if config.learner_info.layout == 1 and not config.standardise:
            # In runs of that layout, `standardise` also chose the betas.
            config.settings({name: (0.9, 0.999) for name in self.SETTINGS if "betas" in name})
        return config

    def module_settings(self, module: str) -> Sequence[str]:
        if module == CRITIC:
            return ("critic_lr", "lr_decay", "grad_clip", *SHAPE, "_model_config")
        return super().module_settings(module)

    def critic_model_config(self) -> dict[str, Any]:
        return self.team_model_config(0) | network_shape(self, CRITIC)

    def learner_only_specs(self) -> dict[str, RLModuleSpec]:
        info = self.learner_info
        shape: dict[str, Any] = dict(zip(("team_sizes", "num_actions"), info.shape))
        return {
            CRITIC: RLModuleSpec(
                (FORMS | {FACTORED: FactoredCritic})[self.critic_form(info)],
                spaces.Box(-np.inf, np.inf, (info.state_width,), np.float32),
                learner_only=True,
                model_config=self.critic_model_config()
                | shape
                | {"inputs": self.inputs(info.state_spans), "levels": info.levels},
            )
        }
