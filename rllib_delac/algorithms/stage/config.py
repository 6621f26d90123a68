"""The limits of algorithms with a critic over counts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from rllib_delac.algorithms.base.config import OffPolicyConfig
from rllib_delac.algorithms.stage.critics import FORMS, default_form, reduced_sizes
from rllib_delac.errors import POOL_REWARDS, SetupError
from rllib_delac.sampling.env_info import CRITIC, EnvInfo
from team_symmetric_envs.games.roster import Roster

MAX_STAGE_ENTRIES = 10**7
# Past this, a critic that outputs or enumerates whole tables would need gigabytes.
MAX_EXPLICIT_ENTRIES = 600_000
MAX_TEAM_COUNTS = 50_000


class StageConfig(OffPolicyConfig):
    @classmethod
    def misfit(cls, info: EnvInfo) -> str | None:
        return cls.payoff_misfit(info) or cls.table_misfit(info)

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
        form = self.critic_form(info)
        if form != "smooth" and info.roster.table_entries() > MAX_EXPLICIT_ENTRIES:
            raise SetupError(
                f"The stage game is past the {form!r} critic's size limit of "
                f"{MAX_EXPLICIT_ENTRIES:,} payoffs. Set critic to 'smooth'."
            )

    def check_batches(self) -> None:
        super().check_batches()
        over_counts = self.critic_form(self.env_info) in FORMS
        if over_counts and self.minibatch_steps < self.total_train_batch_size:
            raise SetupError(
                "A critic over counts fits all its rows at once: unset minibatch_size."
            )

    def critic_form(self, info: EnvInfo) -> str:
        return default_form(info.roster) if self.critic == "auto" else self.critic

    def bound(self) -> Self:
        config = super().bound()
        if config.env_info.layout == 1 and not config.standardise:
            # In runs of that layout, `standardise` also chose the betas.
            config.settings({name: (0.9, 0.999) for name in self.SETTINGS if "betas" in name})
        return config

    def learner_only_specs(self) -> dict[str, RLModuleSpec]:
        info = self.env_info
        shape: dict[str, Any] = dict(zip(("team_sizes", "num_actions"), info.shape))
        return {
            CRITIC: RLModuleSpec(
                FORMS[self.critic_form(info)],
                spaces.Box(-np.inf, np.inf, (info.state_width,), np.float32),
                learner_only=True,
                model_config=self.team_model_config(0)
                | shape
                | {"inputs": self.inputs(info.state_spans)},
            )
        }
