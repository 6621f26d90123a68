"""MAPPO: Yu et al., "The surprising effectiveness of PPO in cooperative multi-agent games" (2022).

PPO whose value function predicts the team's mean reward. It sees the global state and the agent's
own observation, which is that paper's agent-specific state.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rllib_delac.algorithms.policy_gradient.ippo import IPPO, IPPOConfig
from rllib_delac.algorithms.policy_gradient.learner import OnPolicyLearner
from rllib_delac.algorithms.policy_gradient.samples import Samples
from rllib_delac.data.histories import POINTER
from rllib_delac.data.transitions import Transitions
from rllib_delac.networks.inputs import Inputs
from team_symmetric_envs.envs.outside.observations import spans_of, width_of
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec

# Each agent's view needs its own copy of the state. A step may hold this many such numbers.
MAX_AGENT_STATES = 2**14


def own_view_width(team: TeamSpec, spec: EnvSpec) -> int:
    """How much of an agent's observation its critic reads. With 0, teammates share one value."""
    width = width_of(team.observation)
    alike = spec.built_in or spec.traits.shared_observations or spec.layout < 6
    return 0 if alike or team.rows * (spec.state_width + width) > MAX_AGENT_STATES else width


class MAPPOLearner(OnPolicyLearner):
    def prepare(self, team: int, batch: Transitions) -> Samples:
        """Returns bootstrap from steps where the whole team is away, so their values are fitted."""
        samples, present = super().prepare(team, batch), batch.present(team)
        away = np.flatnonzero(~present.any(axis=1))
        if not len(away):
            return samples
        return samples._replace(vacant=samples.only(away * present.shape[1]))

    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return self._agent_states(team, batch.state, batch.obs, batch.present(team))

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return self._agent_states(team, batch.new_state, batch.new_obs, batch.new_agents[team] > 0)

    def _agent_states(
        self, team: int, state: np.ndarray, obs: Sequence[np.ndarray], present: np.ndarray
    ) -> np.ndarray:
        """The team's return goes on without an absent agent, so it borrows a teammate's view."""
        central = self.central(state, obs)[:, None]
        if not (width := own_view_width(self.spec.teams[team], self.spec)):
            return central
        rows = np.where(present, np.arange(present.shape[1]), present.argmax(axis=1)[:, None])
        start = POINTER if self.recurrence else 0
        views = np.take_along_axis(obs[team][..., start : start + width], rows[..., None], axis=1)
        return np.concatenate([central.repeat(rows.shape[1], axis=1), views], axis=2)

    def outcomes(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return batch.team_rewards[:, team, None], batch.team_ended(team), batch.last


class MAPPOConfig(IPPOConfig):
    LEARNER, POOLS_REWARDS = MAPPOLearner, True
    DEFAULTS = {**IPPOConfig.DEFAULTS, "flows": {**IPPOConfig.DEFAULTS["flows"], "lambda_": 0.8}}

    def central_critic(self, team: TeamSpec) -> tuple[int, Inputs]:
        spec = self.env_info.learner_spec
        width = own_view_width(team, spec)
        spans = spans_of(team.observation, spec.state_width) if width else []
        inputs = self.state_inputs(spans)
        if width and not inputs.images:
            inputs = inputs._replace(coordinates=[spec.state_width + k for k in team.coordinates])
        return spec.state_width + width, inputs


class MAPPO(IPPO):
    CONFIG = MAPPOConfig
