"""CA2C: Lyu et al., "On centralized critics in multi-agent reinforcement learning" (2023).

A2C whose critic sees the state and the joint action. An agent's advantage is Q(s, a) minus its mean
over that agent's own actions. The joint action is given as the action shares of each group of
interchangeable agents: a whole team, those in one own state, or else each agent alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rllib_delac.algorithms.base.rows import Rows
from rllib_delac.algorithms.base.settings import Setting
from rllib_delac.algorithms.policy_gradient.ippo import IA2C, IA2CConfig
from rllib_delac.algorithms.policy_gradient.mappo import MAPPOLearner
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.transitions import Transitions, draw_counts
from rllib_delac.targets import weighted_moments

_MAX_SWITCHED = 2**22  # Numbers in the critic's input at one time.


def _groups(info: EnvInfo) -> tuple[int, ...]:
    """How many each team has."""
    if info.counted:
        return info.own_states
    return info.roster.team_sizes if info.asymmetry else (1,) * info.roster.num_teams


def _action_widths(info: EnvInfo) -> list[int]:
    return [groups * actions for groups, actions in zip(_groups(info), info.roster.num_actions)]


class CA2CLearner(MAPPOLearner):
    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return self._joint(batch.state, batch.counts)

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        """The next state, with a joint action drawn from the policies."""
        counts = []
        for module, obs, crowd in zip(self.team_modules, batch.new_obs, batch.new_crowd):
            flat = module.network().strategies(obs.reshape(-1, obs.shape[-1]))
            counts.append(draw_counts(crowd, flat.reshape(*obs.shape[:2], -1), self.rng))
        return self._joint(batch.new_state, counts)

    def advantages(
        self, team: int, batch: Transitions, seen: Rows, logs: np.ndarray, returns: np.ndarray
    ) -> np.ndarray:
        played, crowd, actions = batch.actions(team), batch.crowd(team), logs.shape[1]
        acted, rows = np.flatnonzero(crowd), played.shape[1]
        # Where in the team's part of the joint action each row's own action is counted.
        cells = np.arange(rows) // (rows // _groups(self.info)[team]) * actions + played
        width = _action_widths(self.info)[team]
        cases, which = np.unique((seen.which * width + cells.ravel())[acted], return_inverse=True)
        chunks = -(-len(cases) * actions * seen.distinct.shape[1] // _MAX_SWITCHED)
        q = np.concatenate(
            [
                self._switched_values(team, seen.distinct[chunk // width], chunk % width)
                for chunk in np.array_split(cases, min(chunks, len(cases)))
            ]
        )[which]
        baseline = (np.exp(logs[acted]) * q).sum(axis=1)
        # These advantages hold no sampling noise and vanish at an equilibrium. Dividing by their
        # own deviation would blow them up there, so they get the scale of sampled ones.
        _, scale = weighted_moments(returns.take(acted) - baseline, crowd.take(acted) / crowd.sum())
        advantages = np.zeros(played.shape)
        advantages.put(acted, q[np.arange(len(q)), played.take(acted)] - baseline)
        return advantages / (scale or 1)

    def _switched_values(self, team: int, joint: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Entry [k, a] is the value of `joint[k]`, had one agent of `cells[k]` played a instead."""
        actions, one = self.info.roster.num_actions[team], 1 / self._full_count(team)
        at = self.info.state_width + sum(_action_widths(self.info)[:team]) + cells[:, None]
        k, a = np.ogrid[: len(joint), :actions]
        switched = joint[:, None].repeat(actions, axis=1)
        switched[k, a, at] -= one
        switched[k, a, at - cells[:, None] % actions + a] += one
        return self.values(team, switched)

    def _full_count(self, team: int) -> int:
        """The count that the critic reads as 1."""
        alone = self.info.asymmetry and not self.info.counted
        return 1 if alone else self.info.roster.team_sizes[team]

    def _joint(self, state: np.ndarray, counts: list[np.ndarray]) -> np.ndarray:
        parts = [
            np.einsum("bgra->bga", c.reshape(len(c), groups, -1, c.shape[2]), dtype=float)
            / self._full_count(team)
            for team, (c, groups) in enumerate(zip(counts, _groups(self.info)))
        ]
        flat = [part.reshape(len(state), -1) for part in parts]
        return np.hstack([state, *flat], dtype=np.float32)[:, None]


class CA2CConfig(IA2CConfig):
    LEARNER, PER_AGENT = CA2CLearner, True
    # The actor follows the critic alone, so a critic that lags behind leads it astray.
    SETTINGS = {
        **IA2CConfig.SETTINGS,
        "lr": Setting(1e-3, paper=3e-4),
        "extra_critic_epochs": Setting(3, paper=0),
        "lambda_": Setting(0.3, paper=0.95),
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or CA2C)

    def check_fit(self, info: EnvInfo) -> None:
        """Own states that are not sampled by counts are no better than an outside env's."""
        super().check_fit(info if info.counted else replace(info, own_states=()))

    def critic_width(self) -> int:
        return self.learner_info.state_width + sum(_action_widths(self.learner_info))


class CA2C(IA2C):
    CONFIG = CA2CConfig
