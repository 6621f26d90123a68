"""CA2C: Lyu et al., "On centralized critics in multi-agent reinforcement learning" (2023).

A2C whose critic sees the state and the joint action. An agent's advantage is Q(s, a) minus its mean
over that agent's own actions. The joint action is given as the action shares of each group of
interchangeable agents: a whole team, those in one own state, or else each agent alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rllib_delac.algorithms.policy_gradient.ippo import IA2C, IA2CConfig
from rllib_delac.algorithms.policy_gradient.mappo import MAPPOLearner
from rllib_delac.data.histories import POINTER, as_numbers
from rllib_delac.data.returns import weighted_moments
from rllib_delac.data.rows import Rows
from rllib_delac.data.transitions import Transitions, draw_counts
from rllib_delac.networks.inputs import Inputs
from rllib_delac.rllib.settings import Setting
from rllib_delac.sampling.actors import ContinuousActor, network_actor
from team_symmetric_envs.envs.spec import MANY_ACTIONS, EnvSpec, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep

_MAX_SWITCHED = 2**22  # Numbers in the critic's input at one time.
_DRAWS = 4


def _groups(spec: EnvSpec) -> tuple[int, ...]:
    """How many each team has."""
    if spec.has_flows:
        return spec.own_states
    return spec.roster.team_sizes if spec.traits.asymmetry else (1,) * spec.roster.num_teams


def _action_widths(spec: EnvSpec) -> list[int]:
    return [groups * actions for groups, actions in zip(_groups(spec), spec.roster.num_actions)]


class CA2CLearner(MAPPOLearner):
    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return self._joint(self.central(batch.state, batch.obs), batch.counts)

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        """The next state, with a joint action drawn from the policies."""
        teams = enumerate(zip(batch.new_obs, batch.new_agents))
        counts = [self._drawn(team, obs, row_sizes) for team, (obs, row_sizes) in teams]
        return self._joint(self.central(batch.new_state, batch.new_obs), counts)

    def advantages(
        self, team: int, batch: Transitions, seen: Rows, logs: np.ndarray, returns: np.ndarray
    ) -> np.ndarray:
        many = logs.shape[1] > MANY_ACTIONS and not self.spec.built_in and self.spec.layout > 4
        if many or self.team_modules[team].gaussian:
            return self._sampled_advantages(team, batch, returns)
        played, row_sizes, actions = batch.actions(team), batch.agents_per_row(team), logs.shape[1]
        acted, rows = np.flatnonzero(row_sizes), played.shape[1]
        # Where in the team's part of the joint action each row's own action is counted.
        cells = np.arange(rows) // (rows // _groups(self.spec)[team]) * actions + played
        width = _action_widths(self.spec)[team]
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
        _, scale = weighted_moments(
            returns.take(acted) - baseline, row_sizes.take(acted) / row_sizes.sum()
        )
        advantages = np.zeros(played.shape)
        advantages.put(acted, q[np.arange(len(q)), played.take(acted)] - baseline)
        return advantages / (scale or 1)

    def _drawn(self, team: int, obs: np.ndarray, row_sizes: np.ndarray) -> np.ndarray:
        """Counts (B, R, A) from the team's policy."""
        step = TimeStep(np.zeros(0), [obs], [row_sizes])
        if self.recurrence:
            held = self.recurrence.unrolled[team].at(as_numbers(obs[..., :POINTER]))
            step.obs, step.memories = [obs[..., POINTER:]], [held.numpy(force=True)]
        actor = network_actor(self.team_modules[team].network(), self.spec.teams[team])
        if isinstance(actor, ContinuousActor):
            return actor.counts(step, 0, self.rng.random(row_sizes.shape)) * row_sizes[..., None]
        return draw_counts(row_sizes.astype(np.int64), actor.probs(step, 0), self.rng)

    def _sampled_advantages(self, team: int, batch: Transitions, returns: np.ndarray) -> np.ndarray:
        """Where actions are too many to list, each agent's baseline is a mean over draws."""
        own, counts = self.spec.teams[team], list(batch.counts)
        baselines, agents = np.zeros((len(batch), own.size)), np.arange(own.rows) // own.rows_each
        state = self.central(batch.state, batch.obs)
        for _ in range(_DRAWS):
            drawn = self._drawn(team, batch.obs[team], batch.agents_per_row(team))
            for agent in range(own.size):
                counts[team] = np.where(agents[:, None] == agent, drawn, batch.counts[team])
                baselines[:, agent] += self.values(team, self._joint(state, counts))[:, 0]
        baselines = baselines[:, agents] / _DRAWS
        scale = (returns - baselines)[batch.present(team)].std()
        return (self.values(team, self.critic_input(team, batch)) - baselines) / (scale or 1)

    def _switched_values(self, team: int, joint: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Entry [k, a] is the value of `joint[k]`, had one agent of `cells[k]` played a instead."""
        actions, one = self.spec.roster.num_actions[team], 1 / self._full_count(team)
        at = joint.shape[1] - sum(_action_widths(self.spec)[team:]) + cells[:, None]
        k, a = np.ogrid[: len(joint), :actions]
        switched = joint[:, None].repeat(actions, axis=1)
        switched[k, a, at] -= one
        switched[k, a, at - cells[:, None] % actions + a] += one
        return self.values(team, switched)

    def _full_count(self, team: int) -> int:
        """The count that the critic reads as 1."""
        alone = self.spec.traits.asymmetry and not self.spec.has_flows
        return 1 if alone else self.spec.roster.team_sizes[team]

    def _joint(self, state: np.ndarray, counts: list[np.ndarray]) -> np.ndarray:
        parts = [
            np.einsum("bgra->bga", c.reshape(len(c), groups, -1, c.shape[2]), dtype=float)
            / self._full_count(team)
            for team, (c, groups) in enumerate(zip(counts, _groups(self.spec)))
        ]
        flat = [part.reshape(len(state), -1) for part in parts]
        return np.hstack([state, *flat], dtype=np.float32)[:, None]


class CA2CConfig(IA2CConfig):
    LEARNER, PER_AGENT, POOLS_REWARDS = CA2CLearner, True, True
    # The actor follows the critic alone, so a critic that lags behind leads it astray.
    SETTINGS = {
        **IA2CConfig.SETTINGS,
        "lr": Setting(1e-3, paper=3e-4),
        "extra_critic_epochs": Setting(3, paper=0),
        "lambda_": Setting(0.3, paper=0.95),
    }
    DEFAULTS = {**IA2CConfig.DEFAULTS, "flows": {**IA2CConfig.DEFAULTS["flows"], "lambda_": 0.3}}

    def check_fit(self, spec: EnvSpec) -> None:
        """Own states that are not sampled by counts are no better than an outside env's."""
        teams = tuple(replace(team, own_states=0) for team in spec.teams)
        super().check_fit(spec if spec.has_flows else replace(spec, teams=teams))

    def central_critic(self, team: TeamSpec) -> tuple[int, Inputs]:
        spec = self.env_info.learner_spec
        return spec.state_width + sum(_action_widths(spec)), self.state_inputs()


class CA2C(IA2C):
    CONFIG = CA2CConfig
