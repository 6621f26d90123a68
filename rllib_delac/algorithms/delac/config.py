"""DelAC's settings, and its Algorithm."""

from __future__ import annotations

from rllib_delac.algorithms.base.algorithm import TeamAlgorithm
from rllib_delac.algorithms.base.setting_checks import whole
from rllib_delac.algorithms.base.settings import SHARED, Setting, parallel_games
from rllib_delac.algorithms.delac.actor import DelegateActor
from rllib_delac.algorithms.delac.by_counts import CountDelACLearner
from rllib_delac.algorithms.stage.config import StageConfig


class DelACConfig(StageConfig):
    """The default is our most accurate form. `.preset("paper")` is Algorithm 1 as published."""

    MODULE, LEARNER = DelegateActor, CountDelACLearner
    SETTINGS = {
        **SHARED,
        "lr": Setting(3e-3, paper=3e-4),
        "actor_betas": Setting((0.8, 0.95), paper=(0.9, 0.999)),
        "critic": Setting("auto", paper="counts"),
        "critic_lr": Setting(1e-2, paper=3e-2),
        "critic_betas": Setting((0.9, 0.99), paper=(0.9, 0.999)),
        "critic_targets": Setting("bootstrap", paper="monte_carlo"),
        "train_batch_size": Setting(256),
        "num_epochs": Setting(4),
        "num_envs_per_env_runner": parallel_games(256),
        # The paper names no activation, and tanh saturates at its critic rate.
        "activation": Setting("tanh", paper="relu"),
        "explore_by": Setting("team"),
        "epsilon_start": Setting(1.0, paper=0.0),
        "epsilon": Setting(0.6, paper=0.0),
        "replay_capacity": Setting(100_000, paper=0, check=whole(0, 10**7)),
        "pool_targets": Setting(True),
        "steady_selection": Setting(True, paper=False),
        "check_symmetry": Setting(True),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or DelAC)

    @property
    def whole_episodes(self) -> bool:
        return self.critic_targets == "monte_carlo" or super().whole_episodes


class DelAC(TeamAlgorithm):
    CONFIG = DelACConfig
