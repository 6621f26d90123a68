"""MAPPO: Yu et al., "The surprising effectiveness of PPO in cooperative multi-agent games" (2022).

PPO whose value function sees the global state, and predicts the team's mean reward.
"""

from __future__ import annotations

import numpy as np

from rllib_delac.algorithms.base.settings import Setting
from rllib_delac.algorithms.policy_gradient.ippo import IPPO, IPPOConfig
from rllib_delac.algorithms.policy_gradient.learner import OnPolicyLearner
from rllib_delac.sampling.transitions import Transitions


class MAPPOLearner(OnPolicyLearner):
    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return batch.state[:, None]

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return batch.new_state[:, None]

    def outcomes(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return batch.team_rewards[:, team, None], batch.team_ended(team), batch.last


class MAPPOConfig(IPPOConfig):
    LEARNER = MAPPOLearner
    SETTINGS = {
        **IPPOConfig.SETTINGS,
        "activation": Setting("tanh", own="silu", paper="relu"),
        "lambda_": Setting(0.8, own=0.2, paper=0.95),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or MAPPO)

    def critic_width(self) -> int:
        return self.env_info.state_width


class MAPPO(IPPO):
    CONFIG = MAPPOConfig
