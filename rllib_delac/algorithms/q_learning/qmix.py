"""QMIX (Rashid et al., 2018): each team's value is a monotonic mix of its agents' Q-values.

NWQMIX mixes every agent's Q-value, with non-positive first-layer weights for opponents. The DelAC
paper does not define it and its source was not available, so this is our reading.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.algorithms.dqn.dqn_learner import QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.apis import TargetNetworkAPI
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn
from torch.nn import functional

from rllib_delac.algorithms.base.modules import mlp, track_inputs
from rllib_delac.algorithms.base.rows import Rows
from rllib_delac.algorithms.base.settings import Setting
from rllib_delac.algorithms.q_learning.iql import IQL, IQLConfig, IQLLearner
from rllib_delac.sampling.transitions import Transitions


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


class QMIXLearner(IQLLearner):
    SAVED = (*IQLLearner.SAVED, "reward_range")

    def build(self) -> None:
        super().build()
        self.reward_range = np.zeros((2, self.info.roster.num_teams))  # Zero is paid after the end.

    def remember(self, batch: Transitions) -> None:
        super().remember(batch)
        rewards = np.vstack([self.reward_range, batch.team_rewards])
        self.reward_range = np.array([rewards.min(axis=0), rewards.max(axis=0)])

    def possible(self, team: int, v_t: Tensor) -> Tensor:
        """Standardised values, held to what the rewards seen so far could add up to.

        Where states never repeat, nothing else checks the mixer's overestimates, which compound.
        """
        if self.info.small_game or self.gamma(team) == 1:
            return v_t
        limits = self.reward_range[:, team] / (1 - self.gamma(team))
        return v_t.clamp(*self.team_modules[team].scale.to_outputs(limits).tolist())

    def track_inputs(self, batch: Transitions) -> None:
        super().track_inputs(batch)
        for name in self.info.module_ids:
            track_inputs(self.module[mixer_id(name)].hyper, batch.state)

    def outcomes(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray]:
        return batch.team_rewards[:, team], batch.team_ended(team)

    def losses(self, minibatch: Transitions) -> Mapping[str, Tensor]:
        q_tm1, q_t = zip(*(self._chosen(team, minibatch) for team in range(len(self.team_modules))))
        state = Rows(minibatch.state[:, None], 1, self.tensor)
        ended = minibatch.terminated.all()
        following = state if ended else Rows(minibatch.new_state[:, None], 1, self.tensor)
        losses = {}
        for team, name in enumerate(self.info.module_ids):
            mixer, teams = self.module[mixer_id(name)], self.config.mixed_teams(team)
            r_t, over = self.outcomes(team, minibatch)
            target = self.tensor(self.scaled_rewards(team, r_t, over))
            discount_t = self.tensor(self.gamma(team) * ~over * 1.0)
            if not ended:
                best = torch.hstack([q_t[other] for other in teams])
                v_t = mixer.mix(best, following.apply(mixer.target_hyper))
                target = target + discount_t * self.possible(team, v_t)
            # A team's reward trains its own agents only.
            q = torch.hstack([q_tm1[t] if t == team else q_tm1[t].detach() for t in teams])
            huber = self.settings[name].td_error_loss_fn == "huber"
            error = functional.huber_loss if huber else functional.mse_loss
            loss = error(mixer.mix(q, state.apply(mixer.hyper)), target)
            losses[name] = losses[mixer_id(name)] = loss / 2
            self.metrics.log_value((name, "qf_loss"), loss)
        return losses

    def _chosen(self, team: int, batch: Transitions) -> tuple[Tensor, Tensor]:
        """Each agent's Q-value for its action, and its target value one step on. Shape (B, n).

        Both are zero while the agent is absent.
        """
        q, actions = self.q_values(team, batch), self.tensor(batch.actions(team))
        double = self.settings[self.info.module_ids[team]].double_q
        greedy = q[QF_NEXT_PREDS if double else QF_TARGET_NEXT_PREDS].argmax(dim=1)
        q_tm1 = q[QF_PREDS].gather(1, actions.view(-1, 1))
        q_t = q[QF_TARGET_NEXT_PREDS].gather(1, greedy[:, None])
        present, going = self.tensor(batch.present(team)), self.tensor(batch.new_crowd[team] > 0)
        return q_tm1.view(actions.shape) * present, q_t.view(actions.shape) * going


class QMIXConfig(IQLConfig):
    LEARNER, PER_AGENT = QMIXLearner, True
    SETTINGS = {**IQLConfig.SETTINGS, "mixer_width": Setting(32, own=64)}
    MIXES_OPPONENTS: ClassVar[bool] = False

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or QMIX)

    def mixed_teams(self, team: int) -> list[int]:
        """The teams whose Q-values enter this team's mixer, in order."""
        return list(range(self.learner_info.roster.num_teams)) if self.MIXES_OPPONENTS else [team]

    def learner_only_specs(self) -> dict[str, RLModuleSpec]:
        info, specs = self.learner_info, {}
        states = spaces.Box(-np.inf, np.inf, (info.state_width,), np.float32)
        for team, name in enumerate(info.module_ids):
            agents = [other for other in self.mixed_teams(team) for _ in info.agents[other]]
            signs = [1 if other == team else -1 for other in agents]
            settings = {
                "signs": signs,
                "mixer_width": self.mixer_width,
                "inputs": self.inputs(info.state_spans),
            }
            specs[mixer_id(name)] = RLModuleSpec(
                Mixer, states, learner_only=True, model_config=settings
            )
        return specs


class QMIX(IQL):
    CONFIG = QMIXConfig


class NWQMIXConfig(QMIXConfig):
    MIXES_OPPONENTS = True

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or NWQMIX)


class NWQMIX(QMIX):
    CONFIG = NWQMIXConfig
