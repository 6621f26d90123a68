"""NashQ: Hu and Wellman, "Nash Q-learning for general-sum stochastic games" (2003).

Q is a critic over state and counts. Teams back up and play its stage equilibrium, with no actor.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from rllib_delac.algorithms.base.algorithm import TeamAlgorithm
from rllib_delac.algorithms.base.learner import Loss
from rllib_delac.algorithms.base.modules import TeamModule
from rllib_delac.algorithms.base.replay_learner import ReplayLearner
from rllib_delac.algorithms.base.setting_checks import one_of
from rllib_delac.algorithms.base.settings import (
    SHARED,
    Setting,
    by_states,
    parallel_games,
    spread_batches,
)
from rllib_delac.algorithms.factored.learner import FactoredLearner
from rllib_delac.algorithms.stage.config import FACTORED, StageConfig
from rllib_delac.algorithms.stage.critics import FORMS
from rllib_delac.algorithms.stage.learner import CriticBatch, StageLearner
from rllib_delac.sampling.env_info import CRITIC, EnvInfo
from rllib_delac.sampling.transitions import Transitions
from team_symmetric_envs.policies.networks import Network

COUNTS_ONLY = (
    "activation",
    "merge_replay",
    "pool_targets",
    "steady_selection",
    "target_network_update_freq",
)


class StageTable(TeamModule):
    """A team's part of the stage solutions, by observation. A new one borrows the nearest's."""

    def setup(self) -> None:
        actions = int(self.action_space.n)
        self.table = {
            "keys": np.zeros((1, *self.observation_space.shape), dtype=np.float32),
            "strategies": np.array(
                [self.model_config["initial_strategy"] or [1 / actions] * actions]
            ),
        }

    def network(self) -> Network:
        return Network("lookup", [], self.table, self.model_config["masked"])

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        return dict(self.table)

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        self.table = dict(state)


class NashQLearner(StageLearner, ReplayLearner):
    SAVED = (*ReplayLearner.SAVED, "selection", "held_out")

    def build(self) -> None:
        super().build()
        self.critic.make_target_networks()
        self.replay = self.new_memory(self.config.merge_replay)

    def learn(self, batch: Transitions) -> None:
        super().learn(batch)
        situations = self._situations
        games = self.stage_games(situations)
        found = self.solve(games, situations)
        if found.solved.any():
            for module, obs, x in zip(self.team_modules, situations.obs, found.strategies):
                module.set_state({"keys": obs[found.solved, 0], "strategies": x[found.solved]})
        if not self.info.tabulated:
            self.metrics.log_value((CRITIC, "critic_regret"), self.mean_regret(games, situations))

    def remember(self, batch: Transitions) -> None:
        self.check_common_payoffs(batch)
        batch = self.with_full_teams(batch)
        self.test_critic(batch)
        self.replay.add(batch, self.rng)

    def minibatches(self) -> Iterable[CriticBatch]:
        merged = False
        for _ in range(self.config.num_epochs):
            if not merged:  # A tally gives the same rows every time.
                experience = self.replay.sample(self.config.total_train_batch_size, self.rng)
                self._situations, merged = experience.situations, experience.merged
                minibatch = self.critic_batch(experience, target=True)
            yield minibatch

    def losses(self, minibatch: CriticBatch) -> Mapping[str, Loss]:
        return self.critic_loss(minibatch)


class FactoredNashQLearner(FactoredLearner):
    def learn(self, batch: Transitions) -> None:
        self.remember(batch)
        self.fit_outcomes()
        games = self.stage_games()
        for module, x in zip(self.team_modules, self.solve(games)):
            module.set_state({"keys": self.observations, "strategies": x.copy()})
        if not self.info.tabulated:
            self.metrics.log_value((CRITIC, "critic_regret"), self.mean_regret(games))


class NashQConfig(StageConfig):
    MODULE, LEARNER = StageTable, NashQLearner
    FACTORED_LEARNER: ClassVar[type | None] = FactoredNashQLearner
    PER_TEAM = ()  # The only network is the critic.
    # The paper gives no settings for value-based methods, so the `paper` values are ours.
    SETTINGS = {
        **SHARED,
        "lr": Setting(3e-3, paper=3e-3),
        "critic": Setting("auto", check=one_of("auto", *FORMS, FACTORED)),
        "critic_lr": Setting(1e-2, large=5e-3, paper=3e-3),
        "critic_betas": Setting((0.9, 0.99), paper=(0.9, 0.999)),
        "train_batch_size": Setting(256, large=spread_batches),
        "minibatch_size": Setting(None, large=512),
        "num_epochs": Setting(4, large=by_states(8, 16)),
        "num_envs_per_env_runner": parallel_games(256),
        "activation": Setting("tanh", yields=True),
        "explore_by": Setting("team", paper="agent"),
        "epsilon_start": Setting(1.0, paper=0.99),
        "epsilon": Setting(0.6, large=0.9, paper=0.05),
        "replay_capacity": Setting(100_000, large=1_000_000, paper=50_000),
        "restart_chance": Setting(0.0, large=by_states(0.3, 0.6)),
        "replay_bytes": Setting(2**29),
        "merge_replay": Setting(True, paper=False),
        "target_network_update_freq": Setting(256, paper=1024),
        "pool_targets": Setting(True),
        "steady_selection": Setting(True),
        "check_symmetry": Setting(True),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or NashQ)

    def unused_settings(self, info: EnvInfo) -> Mapping[str, str]:
        unused = {**super().unused_settings(info)}
        unused["lr"] = "the only network is the critic, so set critic_lr"
        if self.critic_form(info) == FACTORED:
            unused |= dict.fromkeys(COUNTS_ONLY, f"the {FACTORED!r} critic does not use it")
        return unused

    @classmethod
    def misfit(cls, info: EnvInfo) -> str | None:
        unshared = "it has no actor, so teammates must all see the state, and here they differ"
        return super().misfit(info) or (None if info.shared_sight else unshared)


class NashQ(TeamAlgorithm):
    CONFIG = NashQConfig
