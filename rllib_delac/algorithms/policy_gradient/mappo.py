"""MAPPO: Yu et al., "The surprising effectiveness of PPO in cooperative multi-agent games" (2022).

PPO whose value function sees the global state, and predicts the team's mean reward.
"""

from __future__ import annotations

import numpy as np

from rllib_delac.algorithms.policy_gradient.ippo import IPPO, IPPOConfig
from rllib_delac.algorithms.policy_gradient.learner import OnPolicyLearner
from rllib_delac.algorithms.policy_gradient.samples import Samples
from rllib_delac.data.transitions import Transitions


class MAPPOLearner(OnPolicyLearner):
    def prepare(self, team: int, batch: Transitions) -> Samples:
        """Returns bootstrap from steps where the whole team is away, so their values are fitted."""
        samples, present = super().prepare(team, batch), batch.present(team)
        away = np.flatnonzero(~present.any(axis=1))
        if not len(away):
            return samples
        return samples._replace(vacant=samples.only(away * present.shape[1]))

    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return self.central(batch.state, batch.obs)[:, None]

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return self.central(batch.new_state, batch.new_obs)[:, None]

    def outcomes(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return batch.team_rewards[:, team, None], batch.team_ended(team), batch.last


class MAPPOConfig(IPPOConfig):
    LEARNER, POOLS_REWARDS = MAPPOLearner, True
    DEFAULTS = {**IPPOConfig.DEFAULTS, "flows": {**IPPOConfig.DEFAULTS["flows"], "lambda_": 0.8}}

    def critic_width(self) -> int:
        return self.env_info.spec.state_width


class MAPPO(IPPO):
    CONFIG = MAPPOConfig
