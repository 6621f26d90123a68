"""CA2C: Lyu et al., "On centralized critics in multi-agent reinforcement learning" (2023).

A2C whose critic sees the state and the joint action. An agent's advantage is Q(s, a) minus its mean
over that agent's own actions. The joint action is given as action shares where teammates are
interchangeable, and otherwise as every agent's action, one-hot.
"""

from __future__ import annotations

import numpy as np

from rllib_delac.algorithms.base.rows import Rows
from rllib_delac.algorithms.base.settings import SHARED, Setting, batch_of, parallel_games
from rllib_delac.algorithms.policy_gradient.ippo import IA2C, NO_CLIP, IA2CConfig
from rllib_delac.algorithms.policy_gradient.mappo import MAPPOLearner
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.transitions import Transitions, one_hot
from team_symmetric_envs.envs.dynamics import draw

_MAX_SWITCHED = 2**24  # Numbers in the critic's input at one time.


def _action_widths(info: EnvInfo) -> list[int]:
    return [a * (n if info.asymmetry else 1) for n, a in zip(*info.shape)]


class CA2CLearner(MAPPOLearner):
    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return self._joint(batch.state, batch.counts)

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        """The next state, with a joint action drawn from the policies."""
        counts = []
        teams = zip(self.team_modules, batch.new_obs, batch.counts, batch.new_crowd)
        for module, obs, played, crowd in teams:
            flat = module.network().strategies(obs.reshape(-1, obs.shape[-1]))
            chances = np.broadcast_to(flat.reshape(*obs.shape[:2], -1), played.shape)
            counts.append(
                one_hot(draw(chances, self.rng), played.shape[2]) * (crowd > 0)[..., None]
            )
        return self._joint(batch.new_state, counts)

    def advantages(
        self, team: int, batch: Transitions, seen: Rows, logs: np.ndarray, returns: np.ndarray
    ) -> np.ndarray:
        played, joint = batch.actions(team), seen.distinct[:, None]
        step = seen.which[:: played.shape[1]]
        numbers = joint.size * logs.shape[1] * max(played.shape[1], logs.shape[1])
        chunks = np.array_split(joint, min(len(joint), -(-numbers // _MAX_SWITCHED)))
        q = np.concatenate([self._switched_values(team, chunk) for chunk in chunks])
        q = q[step] if self.info.asymmetry else q[step[:, None], played]
        policy = np.exp(logs).reshape(q.shape)
        baseline = (policy * q).sum(axis=2)
        # These advantages hold no sampling noise and vanish at an equilibrium. Dividing by their
        # own deviation would blow them up there, so they get the scale of sampled ones.
        scale = (returns - baseline)[batch.present(team)].std() or 1
        return (np.take_along_axis(q, played[..., None], axis=2)[..., 0] - baseline) / scale

    def _switched_values(self, team: int, joint: np.ndarray) -> np.ndarray:
        """Entry [b, j, a] is the critic's value of joint action b, with j switched to action a.

        By shares, j is an action that was played. Otherwise it is an agent.
        """
        agents, actions = (sizes[team] for sizes in self.info.shape)
        first = self.info.state_width + sum(_action_widths(self.info)[:team])
        own = np.eye(actions, dtype=np.float32)
        switched = np.tile(
            joint[:, :, None], (1, agents if self.info.asymmetry else actions, actions, 1)
        )
        if self.info.asymmetry:
            for agent in range(agents):
                switched[:, agent, :, first + agent * actions :][..., :actions] = own
        else:
            switched[..., first : first + actions] += (own - own[:, None]) / agents
        return self.values(team, switched)

    def _joint(self, state: np.ndarray, counts: list[np.ndarray]) -> np.ndarray:
        if self.info.asymmetry:
            parts = [c.reshape(len(c), -1) for c in counts]
        else:
            parts = [np.einsum("bna->ba", c.astype(np.float32)) / c.shape[1] for c in counts]
        return np.hstack([state, *parts], dtype=np.float32)[:, None]


class CA2CConfig(IA2CConfig):
    LEARNER, PER_AGENT = CA2CLearner, True
    # The actor follows the critic alone, so a critic that lags behind leads it astray.
    SETTINGS = {
        **SHARED,
        "lr": Setting(1e-3, paper=3e-4),
        "critic_lr": Setting(1e-2, paper=3e-2),
        "train_batch_size": Setting(256, own=batch_of(256)),
        "minibatch_size": Setting(None),
        "num_epochs": Setting(1),
        "extra_critic_epochs": Setting(3, paper=0),
        "num_envs_per_env_runner": parallel_games(32),
        "activation": Setting("tanh", paper="relu", yields=True),
        "lambda_": Setting(0.3, paper=0.95),
        "clip_param": Setting(NO_CLIP),
        "entropy_coeff": Setting(0.05, paper=0.0),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or CA2C)

    def critic_width(self) -> int:
        return self.learner_info.state_width + sum(_action_widths(self.learner_info))


class CA2C(IA2C):
    CONFIG = CA2CConfig
