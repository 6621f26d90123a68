"""QMIX (Rashid et al., 2018): each team's value is a monotonic mix of its agents' Q-values.

NWQMIX mixes every agent's Q-value, with non-positive first-layer weights for opponents. The DelAC
paper does not define it and its source was not available, so this is our reading.

On our own envs with large teams, teammates share their first-layer weights. So the mixer has one
input a team, its agents' mean Q-value, and learns from counts.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.apis import TargetNetworkAPI
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn
from torch.nn import functional

from rllib_delac.algorithms.q_learning.compiled import chosen_values, mix
from rllib_delac.algorithms.q_learning.iql import IQL, IQLConfig, IQLLearner
from rllib_delac.data.returns import greedy_values
from rllib_delac.data.rows import Rows
from rllib_delac.data.transitions import Transitions
from rllib_delac.fast.compiled import Compiled
from rllib_delac.fast.losses import td_error
from rllib_delac.networks.modules import mlp, track_inputs
from rllib_delac.rllib.learner import Loss
from rllib_delac.rllib.settings import Setting

Values = TypeVar("Values", np.ndarray, Tensor)
# An opponent's standardised Q-value enters a mixer clipped to this. Each team's loss moves its own
# Q-values to offset the others', so with no limit rival teams can chase each other to infinity.
OPPONENT_LIMIT = 10.0


def mixer_id(module: str) -> str:
    return f"{module}-mixer"


class Mixer(TorchRLModule, TargetNetworkAPI):
    """A two-layer mixing network, whose weights a hypernetwork makes from the state."""

    def setup(self) -> None:
        signs, self.width = self.model_config["signs"], self.model_config["mixer_width"]
        # Dividing by the team's size keeps a large team's mix on the scale of one agent's value.
        self.register_buffer("signs", torch.tensor(signs, dtype=torch.float32) / len(signs))
        self.sizes = [len(signs) * self.width, self.width, self.width, 1]
        self.hyper = mlp(
            self.observation_space.shape[0], [64], "relu", self.model_config.get("inputs")
        )
        self.hyper.append(nn.Linear(64, sum(self.sizes)))

    def mix(self, q: Tensor, weights: Tensor) -> Tensor:
        """Q-values (B, agents) and the hypernetwork's output -> the team's value (B,)."""
        first, first_bias, second, second_bias = weights.split(self.sizes, dim=1)
        first = first.abs().view(*q.shape, self.width)
        hidden = functional.elu(((q * self.signs)[:, :, None] * first).sum(dim=1) + first_bias)
        return (hidden * second.abs()).sum(dim=1) + second_bias[:, 0]

    def _forward(self, batch: dict[str, Tensor], **kwargs: Any) -> dict[str, Tensor]:
        return {"value": self.mix(batch["q"], self.hyper(batch["state"]))}

    def forward_target(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"value": self.mix(batch["q"], self.target_hyper(batch["state"]))}

    def make_target_networks(self) -> None:
        self.target_hyper = make_target_network(self.hyper)

    def get_target_network_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.hyper, self.target_hyper)]


class Choices(NamedTuple):
    """One team in B steps, as R rows of agents who played alike."""

    obs: Rows
    actions: np.ndarray  # (B, R)
    row_sizes: np.ndarray  # (B, R): how many they are.


class QMIXLearner(IQLLearner):
    SAVED = (*IQLLearner.SAVED, "reward_range")

    def build(self) -> None:
        super().build()
        self.reward_range = np.zeros((2, self.spec.roster.num_teams))  # Zero is paid after the end.
        self.mixers = [self.module[mixer_id(name)] for name in self.module_ids]
        self.mixed = list(map(self.config.mixed_teams, range(len(self.mixers))))

    def remember(self, batch: Transitions) -> None:
        super().remember(batch)
        rewards = np.vstack([self.reward_range, batch.team_rewards])
        self.reward_range = np.array([rewards.min(axis=0), rewards.max(axis=0)])

    def possible(self, team: int, v_t: np.ndarray) -> np.ndarray:
        """Standardised values, held to what the rewards seen so far could add up to.

        Where states never repeat, nothing else checks the mixer's overestimates, which compound.
        """
        if self.spec.small_game or self.gamma(team) == 1:
            return v_t
        limits = self.reward_range[:, team] / (1 - self.gamma(team))
        return v_t.clip(*self.team_modules[team].scale.to_outputs(limits))

    def track_inputs(self, batch: Transitions) -> None:
        super().track_inputs(batch)
        for mixer in self.mixers:
            track_inputs(mixer.hyper, self.central(batch.state, batch.obs))

    def outcomes(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray]:
        return batch.team_rewards[:, team], batch.team_ended(team)

    def losses(self, minibatch: Transitions) -> Mapping[str, Loss]:
        states = Rows.of(self.central(minibatch.state, minibatch.obs)[:, None])
        targets, rows = self.targets(minibatch), minibatch.by_action()
        choices = [
            Choices(Rows.of(obs, c.shape[1]), rows.actions(team), rows.agents_per_row(team))
            for team, (obs, c) in enumerate(zip(rows.obs, rows.counts))
        ]
        errors: Sequence[Loss]
        if self.compiled:
            errors = self._compiled_errors(self.compiled, choices, states, targets)
        else:
            errors = self._errors(choices, states, targets)
        losses: dict[str, Loss] = {}
        for team, name in enumerate(self.module_ids):
            error = errors[team]
            losses[name] = losses[mixer_id(name)] = error / 2
            self.metrics.log_value((name, "qf_loss"), error)
        return losses

    def targets(self, batch: Transitions) -> list[np.ndarray]:
        """Each team's standardised reward and next value (B,). An absent agent is worth zero."""
        teams = range(len(self.mixers))
        outcomes = [self.outcomes(team, batch) for team in teams]
        targets = [self.scaled_rewards(team, *outcomes[team]) for team in teams]
        if batch.terminated.all():
            return targets
        following = Rows.of(self.central(batch.new_state, batch.new_obs)[:, None])
        q_t = [self.next_inputs(team, batch) for team in teams]
        for team, (mixer, (_, over)) in enumerate(zip(self.mixers, outcomes)):
            best = np.hstack(self._mixer_inputs(team, q_t))
            if self.compiled:
                v_t, _ = mix(self.compiled, mixer, best, following, target=True)
            else:
                weights = following.apply(mixer.target_hyper, self.tensor)
                v_t = mixer.mix(self.tensor(best), weights).numpy(force=True)
            targets[team] += self.gamma(team) * ~over * self.possible(team, v_t)
        return targets

    def next_inputs(self, team: int, batch: Transitions) -> np.ndarray:
        """The team's inputs to the target mixers, had its agents all played greedily next."""
        double = self.settings[self.module_ids[team]].double_q
        v_t = greedy_values(self.next_scores(team, batch), double).reshape(len(batch), -1)
        return self._inputs(v_t * self._weights(team, batch.new_agents[team]))

    def _weights(self, team: int, row_sizes: np.ndarray) -> np.ndarray:
        """What each row's Q-value counts for in the mixers' inputs."""
        size: Any = self.spec.roster.team_sizes[team]
        if self.spec.sizes_vary:
            size = row_sizes.sum(axis=1, keepdims=True).clip(min=1)
        return (row_sizes > 0 if self.per_agent else row_sizes / size).astype(np.float32)

    def _inputs(self, weighted: Values) -> Values:
        """Shape (B, R) -> (B, n), or (B, 1) where teammates share one input."""
        return weighted if self.per_agent else weighted.sum(1)[:, None]

    def _mixer_inputs(self, team: int, q: Sequence[Values]) -> list[Values]:
        """From each team's `_inputs`, those that this team's mixer takes."""
        limits = -OPPONENT_LIMIT, OPPONENT_LIMIT
        return [q[t] if t == team else q[t].clip(*limits) for t in self.mixed[team]]

    def _errors(
        self, choices: list[Choices], states: Rows, targets: list[np.ndarray]
    ) -> list[Tensor]:
        q_tm1, errors = [], []
        for team, (module, (obs, actions, row_sizes)) in enumerate(zip(self.team_modules, choices)):
            q = obs.apply(module.scores, self.tensor).gather(1, self.tensor(actions).view(-1, 1))
            weights = self.tensor(self._weights(team, row_sizes))
            q_tm1.append(self._inputs(q.view(actions.shape) * weights))
        for team, mixer in enumerate(self.mixers):
            # A team's reward trains its own agents only.
            each = [own if t == team else own.detach() for t, own in enumerate(q_tm1)]
            q = torch.hstack(self._mixer_inputs(team, each))
            error = functional.huber_loss if self._uses_huber(team) else functional.mse_loss
            values = mixer.mix(q, states.apply(mixer.hyper, self.tensor))
            errors.append(error(values, self.tensor(targets[team])))
        return errors

    def _compiled_errors(
        self, compiled: Compiled, choices: list[Choices], states: Rows, targets: list[np.ndarray]
    ) -> list[float]:
        q_tm1, backs, errors = [], [], []
        weights = [self._weights(team, own.row_sizes) for team, own in enumerate(choices)]
        for module, (obs, actions, _), weight in zip(self.team_modules, choices, weights):
            q, back = chosen_values(compiled, module, obs, actions.ravel())
            q_tm1.append(self._inputs(q.reshape(actions.shape) * weight))
            backs.append(back)
        for team, mixer in enumerate(self.mixers):
            values, unmix = mix(compiled, mixer, np.hstack(self._mixer_inputs(team, q_tm1)), states)
            alike = np.ones(len(values))
            error, _, grads = td_error(values, targets[team], alike, self._uses_huber(team))
            first = sum(q_tm1[t].shape[1] for t in self.mixed[team] if t < team)
            own = unmix(grads)[:, first : first + q_tm1[team].shape[1]]
            backs[team]((own * weights[team]).ravel())
            errors.append(error)
        return errors

    def _uses_huber(self, team: int) -> bool:
        return self.settings[self.module_ids[team]].td_error_loss_fn == "huber"


class QMIXConfig(IQLConfig):
    LEARNER, PER_AGENT, POOLS_REWARDS = QMIXLearner, True, True
    SETTINGS = {**IQLConfig.SETTINGS, "mixer_width": Setting(32)}
    MIXES_OPPONENTS: ClassVar[bool] = False

    def mixed_teams(self, team: int) -> list[int]:
        """The teams whose Q-values enter this team's mixer, in order."""
        return (
            list(range(self.env_info.learner_spec.roster.num_teams))
            if self.MIXES_OPPONENTS
            else [team]
        )

    def learner_only_specs(self) -> dict[str, RLModuleSpec]:
        spec, specs = self.env_info.learner_spec, {}
        for team, name in enumerate(self.env_info.learner_ids):
            mixed = self.mixed_teams(team)
            sizes = np.take(spec.roster.team_sizes, mixed)
            signs = np.where(np.equal(mixed, team), 1, -1)
            # A team's one input weighs as much as all its agents' would.
            signs = (
                signs.repeat(sizes)
                if self.needs_single_agents(spec)
                else signs * sizes / sizes.mean()
            )
            settings = {
                "signs": signs.tolist(),
                "mixer_width": self.mixer_width,
                "inputs": self.state_inputs(),
            }
            specs[mixer_id(name)] = RLModuleSpec(
                Mixer, spec.state_space, learner_only=True, model_config=settings
            )
        return specs


class QMIX(IQL):
    CONFIG = QMIXConfig


class NWQMIXConfig(QMIXConfig):
    MIXES_OPPONENTS = True


class NWQMIX(QMIX):
    CONFIG = NWQMIXConfig
