"""Scoring networks on a scenario with own states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.players import FunctionPlayer
from team_symmetric_envs import OwnStateScenario
from team_symmetric_envs.equilibria.own_states.exact import MAX_WORK, work
from team_symmetric_envs.equilibria.own_states.marginal import episode_work, usual_episodes
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.own_states import own_state_regret

CURVE_EFFORT = 1 / 8  # Of the final score's episodes.
# What each step of training pays for, in each measure's own unit of work.
_EXACT_WORK, _MARGINAL_WORK, _STEPS_A_SCORE = 6000, 30, 4096


class OwnStateModel(NamedTuple):
    scenario: OwnStateScenario

    @classmethod
    def find(cls, info: EnvInfo) -> OwnStateModel | None:
        """A function's teammates may differ, and regret needs one strategy a team."""
        opponents = (info.opponents or {}).values()
        if not info.own_states or any(isinstance(p, FunctionPlayer) for p in opponents):
            return None
        return cls(info.make_env().scenario)

    def regret(
        self, networks: Sequence[Network], seed: int, effort: float
    ) -> tuple[Floats, Floats]:
        return own_state_regret(self.scenario, [net.strategies for net in networks], seed, effort)

    def constant(self, strategies: Sequence[ArrayLike] | None = None) -> list[Network]:
        """Networks that play these strategies whatever they see, or else uniformly."""
        uniform = [np.full(a, 1 / a) for a in self.scenario.roster.num_actions]
        tables = (
            {"keys": np.zeros((1, 1)), "strategies": np.array([x])} for x in strategies or uniform
        )
        return [Network("lookup", [], table, masked=False, reads=1) for table in tables]

    def steps_between_scores(self) -> int:
        rules = self.scenario
        if (exact := work(rules)) <= MAX_WORK:
            return _STEPS_A_SCORE + exact // _EXACT_WORK
        marginal = int(CURVE_EFFORT * usual_episodes(rules) * episode_work(rules))
        return _STEPS_A_SCORE + marginal // _MARGINAL_WORK
