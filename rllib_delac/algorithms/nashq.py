"""NashQ: Hu and Wellman, "Nash Q-learning for general-sum stochastic games" (2003).

Q is a critic over state and counts. Teams back up and play its stage equilibrium, with no actor.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rllib_delac.critics.config import CriticConfig, CriticLearner
from rllib_delac.critics.counts.critic import CountsCritic
from rllib_delac.critics.counts.modules import FORMS
from rllib_delac.critics.factored.critic import FactoredCritic
from rllib_delac.critics.own.counts import OwnCountsCritic
from rllib_delac.data.transitions import Transitions
from rllib_delac.networks.modules import TeamModule, polyak_update
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.rllib.settings import SHARED, Setting, parallel_games
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.policies.networks import Network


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


class QCritic(CountsCritic):
    """A critic over counts that bootstraps from a target network, as in DQN."""

    SAVED = (*CountsCritic.SAVED, "since_copy")
    READS = (*CountsCritic.READS, "merge_replay", "target_network_update_freq")

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        self.module.make_target_networks()
        self.since_copy = 0

    def observe(self, batch: Transitions) -> None:
        batch = self.with_full_teams(batch)
        self.test(batch)
        self.replay.add(batch, self.rng)
        self.since_copy += len(batch)

    def fit(self) -> None:
        merged = False
        for _ in range(self.config.num_epochs):
            if not merged:  # An empirical model gives the same rows every time.
                experience = self.replay.sample(self.config.total_train_batch_size, self.rng)
                self.states, merged = experience.states, experience.merged
                batch = self.critic_batch(experience, target=True)
            self.descend(self.error(batch))
        if self.since_copy >= self.config.target_network_update_freq:
            self.since_copy = 0
            polyak_update(self.module.target_net, self.module.net, 1.0)


class NashQLearner(CriticLearner):
    def learn(self, batch: Transitions) -> None:
        self.check_common_payoffs(batch)
        self.critic.observe(batch)
        self.critic.fit()
        games = self.critic.stage_games()
        for module, (obs, x, weights) in zip(self.team_modules, self.critic.solve(games)):
            if (solved := weights[:, 0] > 0).any():
                module.set_state({"keys": obs[solved, 0], "strategies": x[solved]})
        self.log_critic_regret(games)


class NashQConfig(CriticConfig):
    MODULE, LEARNER = StageTable, NashQLearner
    CRITICS = {**dict.fromkeys(FORMS, QCritic), "factored": FactoredCritic}
    CRITICS |= {"own_counts": OwnCountsCritic}
    PER_TEAM, ACTORLESS = (), True  # The only network is the critic.
    # The paper gives no settings for value-based methods, so the `paper` values are ours.
    SETTINGS = {
        **SHARED,
        "lr": Setting(3e-3, paper=3e-3),
        "critic": Setting("auto"),
        "critic_lr": Setting(1e-2, paper=3e-3),
        "critic_betas": Setting((0.9, 0.99), paper=(0.9, 0.999)),
        "train_batch_size": Setting(256),
        "minibatch_size": Setting(None),
        "num_epochs": Setting(4),
        "num_envs_per_env_runner": Setting(None, paper=4, unset=parallel_games(256)),
        "activation": Setting("tanh"),
        "explore_by": Setting("team", paper="agent"),
        "epsilon_start": Setting(1.0, paper=0.99),
        "epsilon": Setting(0.6, paper=0.05),
        "replay_capacity": Setting(100_000, paper=50_000),
        "replay_bytes": Setting(2**29),
        "merge_replay": Setting(True, paper=False),
        "target_network_update_freq": Setting(256, paper=1024),
        "pool_targets": Setting(True),
        "steady_selection": Setting(True),
        "check_symmetry": Setting(True),
    }

    def unused_settings(self, spec: EnvSpec) -> dict[str, str]:
        unused = super().unused_settings(spec)
        unused["lr"] = "the only network is the critic, so set critic_lr"
        if self.critic_name(spec) == "factored":
            unused["activation"] = "the 'factored' critic does not use it"
        return unused

    @classmethod
    def unsupported(cls, spec: EnvSpec) -> str | None:
        unshared = "it has no actor, so teammates must all see the state, and here they differ"
        return super().unsupported(spec) or (None if spec.traits.shared_observations else unshared)


class NashQ(TeamAlgorithm):
    CONFIG = NashQConfig
