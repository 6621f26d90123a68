"""IQL: independent Q-learning, on RLlib's DQN module and loss (Mnih et al., 2013)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from ray.rllib.algorithms.dqn import DQN, DQNConfig
from ray.rllib.algorithms.dqn.dqn_learner import QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.algorithms.dqn.torch.default_dqn_torch_rl_module import DefaultDQNTorchRLModule
from ray.rllib.algorithms.dqn.torch.dqn_torch_learner import DQNTorchLearner
from ray.rllib.core.columns import Columns
from torch import Tensor, nn

from rllib_delac.algorithms.q_learning.compiled import dqn_loss
from rllib_delac.data.compressed import CompressedReplay
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.returns import greedy_values
from rllib_delac.data.rows import Rows
from rllib_delac.data.transitions import Transitions
from rllib_delac.networks.modules import (
    TargetScale,
    TeamModule,
    configured_mlp,
    leaves,
    polyak_update,
    run_layers,
)
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.rllib.config import OffPolicyConfig
from rllib_delac.rllib.learner import Group, Loss, TeamLearner
from rllib_delac.rllib.settings import (
    OWN_VIEWS,
    RECURRENT,
    SHARED,
    Setting,
    batch_of,
    minibatch_of,
    parallel_games,
    replay_bytes,
    updates_of,
)
from team_symmetric_envs.envs.dynamics import draw


class TeamQModule(TeamModule, DefaultDQNTorchRLModule):
    HEAD = "greedy"

    def setup(self) -> None:
        DefaultDQNTorchRLModule.setup(self)
        if any(self.model_config.get("inputs", ())):  # RLlib's encoder has no place for these.
            self.encoder = configured_mlp(self.observation_space.shape[0], self.model_config)
        self.scale = TargetScale()
        self.start_policy()

    def policy_parts(self) -> Sequence[nn.Module]:
        return [self.encoder, self.af]

    @cached_property
    def target_layers(self) -> list[nn.Module]:
        return leaves(*(target for _, target in self.get_target_network_pairs()))

    def compute_q_values(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """RLlib's own knows neither input layers nor masks."""
        return {QF_PREDS: self.scores(batch[Columns.OBS])}

    def forward_target(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        obs = batch[Columns.OBS]
        return {QF_PREDS: self.masked(run_layers(self.target_layers, obs), obs)}


class IQLLearner(TeamLearner, DQNTorchLearner):
    SAVED = (*TeamLearner.SAVED, "replay", "since_copy")

    def build(self) -> None:
        super().build()
        self.per_agent = self.config.needs_single_agents(self.spec)
        limits = self.replay_steps, self.config.replay_bytes
        kind = CompressedReplay if self.spec.large_frames else ReplayBuffer
        self.replay, self.since_copy = kind(Transitions, *limits), 0

    def learn(self, batch: Transitions) -> None:
        self.remember(batch)
        for _ in range(self.config.num_epochs):
            minibatch = self.replay.sample(self.config.minibatch_steps, self.rng, self.run_length)
            self.unroll(minibatch.obs, minibatch.new_obs)
            if losses := self.losses(minibatch):
                self.descend(losses)
        self.since_copy += len(batch)
        if self.since_copy >= self.config.target_network_update_freq:
            self.since_copy = 0
            for name, module in self.module.items():
                for online, target in module.get_target_network_pairs():
                    polyak_update(target, online, self.settings[name].tau)

    def parameter_groups(self) -> Iterable[Group]:
        for name, module in self.module.items():
            own = [p for key, p in module.named_parameters() if not key.startswith("memory.")]
            yield Group(name, "q", own, "lr")

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        # A version 1 checkpoint has a row for every agent.
        if not self.per_agent and isinstance(self.replay, ReplayBuffer):
            self.replay.rewrite(Transitions.by_observation)

    def remember(self, batch: Transitions) -> None:
        self.replay.add(batch.by_agent(self.rng) if self.per_agent else batch)
        for team, module in enumerate(self.team_modules if self.config.standardise else ()):
            rewards, ended = self.outcomes(team, batch)
            if rewards.size:
                horizon = 1 / max(1 - self.gamma(team) * (1 - ended.mean()), 1e-3)
                # A plain running mean, because the network holds values in these units.
                spread = rewards.std() * np.sqrt(horizon)
                module.scale.track(rewards.mean() * horizon, spread, 1 / self.updates)

    def outcomes(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray]:
        """The rewards that the team's values add up, and whether each was the last."""
        present = batch.present(team)
        return batch.rewards[team][present], batch.ended[team][present]

    def gamma(self, team: int) -> float:
        return self.settings[self.module_ids[team]].gamma

    def losses(self, minibatch: Transitions) -> Mapping[str, Loss]:
        """Those of a row who played alike are one sample, weighted by their number."""
        losses = {}
        for team, name in enumerate(self.module_ids):
            counts = minibatch.counts[team]
            if not len(played := np.flatnonzero(counts != 0)):
                continue
            (rows, actions), row_sizes = np.divmod(played, counts.shape[2]), counts.take(played)
            own = rows // (counts.shape[1] // minibatch.rewards[team].shape[1])
            r_t, ended = minibatch.rewards[team].take(own), minibatch.ended[team].take(own)
            if minibatch.relative_rewards:
                r_t = r_t + minibatch.relative_rewards[team].take(own * counts.shape[2] + actions)
            reached = rows
            if minibatch.flows:  # One of the agents stands for where they all went.
                width, flows = counts.shape[1], minibatch.flows[team]
                reached = (
                    rows - rows % width + draw(1.0 * flows.reshape(-1, width)[played], self.rng)
                )
            columns = {
                Columns.ACTIONS: actions,
                Columns.REWARDS: self.scaled_rewards(team, r_t, ended),
                Columns.TERMINATEDS: ended,
                "weights": row_sizes * (len(row_sizes) / row_sizes.sum()),
            }
            obs = Rows.of(minibatch.obs[team], counts.shape[1]).pick(rows)
            following = [q_t[reached] for q_t in self.next_scores(team, minibatch)]
            losses[name] = self.loss(name, obs, columns, following)
        return losses

    def loss(
        self, name: str, obs: Rows, columns: Mapping[str, np.ndarray], following: list[np.ndarray]
    ) -> Loss:
        """RLlib's DQN loss. `following` has each sample's `next_scores`."""
        module, config = self.module[name], self.settings[name]
        if self.compiled:
            v_t = greedy_values(following, config.double_q)
            loss, metrics = dqn_loss(self.compiled, module, obs, columns, v_t, config)
            self.metrics.log_dict(metrics, key=name)
            return loss
        q_tm1, (q_t, target_t) = obs.apply(module.scores, self.tensor), map(self.tensor, following)
        return self.compute_loss_for_module(
            module_id=name,
            config=config,
            batch={**{key: self.tensor(x) for key, x in columns.items()}, "n_step": 1},
            fwd_out={QF_PREDS: q_tm1, QF_NEXT_PREDS: q_t, QF_TARGET_NEXT_PREDS: target_t},
        )

    def next_scores(self, team: int, batch: Transitions) -> list[np.ndarray]:
        """The online and the target network's Q-values, one step on. Each has shape (B * R, A)."""
        module, (steps, rows, actions) = self.team_modules[team], batch.counts[team].shape
        if batch.terminated.all():
            return [np.zeros((steps * rows, actions), np.float32)] * 2
        following = Rows.of(batch.new_obs[team], rows)
        networks = module.policy_layers, module.target_layers
        return [following.each(partial(self.scores, module, layers=own)) for own in networks]

    def scaled_rewards(self, team: int, r_t: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """The rewards under which standardised Q-values obey the same Bellman equation."""
        mean, deviation = (x.item() for x in self.team_modules[team].scale.numbers())
        return (r_t - np.where(ended, mean, (1 - self.gamma(team)) * mean)) / deviation


class IQLConfig(OffPolicyConfig, DQNConfig):
    MODULE, LEARNER = TeamQModule, IQLLearner
    OPTIONS = (*OffPolicyConfig.OPTIONS, "tau")
    PER_TEAM = (*OffPolicyConfig.PER_TEAM, "gamma", "double_q", "td_error_loss_fn", "tau")
    # The paper gives no settings for value-based methods, so the `paper` values are ours.
    SETTINGS = {
        **SHARED,
        "lr": Setting(3e-3, paper=3e-3),
        "train_batch_size": Setting(256),
        "minibatch_size": Setting(None),
        "num_epochs": Setting(4),
        "num_envs_per_env_runner": Setting(None, paper=4, unset=parallel_games(256)),
        "activation": Setting("tanh"),
        "explore_by": Setting("agent", paper="agent"),
        "epsilon_start": Setting(0.99, paper=0.99),
        "epsilon": Setting(0.05, paper=0.05),
        "replay_capacity": Setting(50_000, paper=50_000),
        "replay_bytes": Setting(2**29),
        "target_network_update_freq": Setting(256, paper=1024),
        "double_q": Setting(True),
        # Huber's loss estimates something between the mean and the median of mixed play.
        "td_error_loss_fn": Setting("mse"),
    }
    DEFAULTS = {
        "own_views": {
            **OWN_VIEWS,
            "lr": 1e-3,
            "train_batch_size": batch_of(256),
            "minibatch_size": minibatch_of(256),
            "num_epochs": updates_of(16),
            "hidden_layers": (128, 128),
            "activation": "relu",
            "epsilon": 0.2,
            "replay_capacity": 200_000,
            "replay_bytes": replay_bytes,
            "target_network_update_freq": 512,
            "mixer_width": 64,  # For QMIX.
        },
        "flows": {"train_batch_size": batch_of(256)},
    }
    RECURRENT_DEFAULTS = {**RECURRENT, "num_epochs": updates_of(8)}

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class)
        self.dueling = False
        self.replay_buffer_config = {"type": "EpisodeReplayBuffer", "no_local_replay_buffer": True}

    def build_learner_connector(self, *args: Any, **kwargs: Any) -> Any:
        """RLlib's DQN Learner adds to the pipeline, without asking whether there is one."""
        return SimpleNamespace(insert_after=lambda *connectors: None)

    def team_model_config(self, team: int) -> dict[str, Any]:
        plain = {"dueling": False, "num_atoms": 1, "epsilon": 0.0, "head_fcnet_hiddens": []}
        own = self.get_config_for_module(self.env_info.module_ids[team])
        return super().team_model_config(team) | plain | {"double_q": own.double_q}


class IQL(TeamAlgorithm, DQN):
    CONFIG = IQLConfig
