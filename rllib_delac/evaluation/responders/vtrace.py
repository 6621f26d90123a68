"""An off-policy actor-critic.

The critic learns the response's values by V-trace (Espeholt et al., 2018), and sees what all agents
see. The actor is regressed on the critic's TD errors, which makes it an advantage function.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from torch import Tensor

from rllib_delac.data.keys import observation_keys
from rllib_delac.data.returns import discounted_sums
from rllib_delac.evaluation.play.episodes import PairedEpisodes
from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.extra_inputs import Distances
from rllib_delac.evaluation.responders.networks import Advantages, Regressor, difference, tensor
from team_symmetric_envs.envs.outside.observations import Span, spans_of
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network

CRITIC_LAMBDA, ACTOR_LAMBDA = 0.8, 0.3
TEMPERATURE = 0.1  # In deviations of the TD error. It is lower where observations repeat.
STEPS_AN_UPDATE, GRID_STEPS_AN_UPDATE = 16, 48  # With distances, a network overfits sooner.


class VTrace:
    """A `Method` for any env."""

    memory: Network | None = None

    def __init__(
        self, play: PairedEpisodes, team: int, gamma: float, rng: np.random.Generator
    ) -> None:
        self._own, self._gamma, self._rng = play.spec.teams[team], gamma, rng
        self.response: Advantages | None = None

    def suits(self, steps: AgentSteps) -> bool:
        return True

    def fit(self, steps: AgentSteps, before: int, fresh: int, rate: float) -> None:
        if self.response is None:
            self._build(steps)
        ratios, updates = self._importance_ratios(steps), 1 + fresh // self._steps_an_update
        self._fit_critic(steps, ratios, updates, rate)
        self._fit_actor(steps, ratios, updates, rate)

    def _build(self, steps: AgentSteps) -> None:
        own, seeds = self._own, self._rng.integers(2**31, size=2).tolist()
        sample = steps[self._rng.permutation(len(steps))[: 2**24 // own.width + 1]]
        spans, inputs = spans_of(own.observation), sample.critic_inputs(slice(None))
        network = partial(Regressor, extra=(grid := Distances.of(sample.obs)))
        self._actor = network(sample.obs, spans, 1 + own.num_actions, seeds[0])
        self._critic = network(inputs, [*spans, Span(own.width, inputs.shape[1])], 1, seeds[1])
        self._steps_an_update = GRID_STEPS_AN_UPDATE if grid else STEPS_AN_UPDATE
        self._centre = self._unit = 0.0

    def _importance_ratios(self, steps: AgentSteps) -> Floats:
        """The response's probability of each action over the one it was played with, up to 1."""
        probs = steps.policy
        if self.response:
            advantages = self._actor(steps.obs)[:, 1:]
            probs = self.response.probs(advantages, probs, self._own.allowed(steps.obs))
        ratios = probs[np.arange(len(steps)), steps.action] / steps.prob.clip(min=1e-6)
        return np.where(steps.chose, ratios.clip(max=1), 1.0)

    def _advantages(self, steps: AgentSteps, traces: Floats) -> tuple[Floats, Floats]:
        """The critic's values, and its TD errors summed along `traces`."""
        outputs = self._critic.predict(steps.critic_inputs, len(steps))[:, 0]
        v_t, discount_t = (
            self._centre + self._unit * outputs.astype(float),
            self._gamma * ~steps.last,
        )
        errors = steps.reward + discount_t * np.roll(v_t, -1) - v_t
        return v_t, discounted_sums(errors, discount_t * np.roll(traces, -1))

    def _fit_critic(self, steps: AgentSteps, ratios: Floats, updates: int, rate: float) -> None:
        if not self._unit:  # It stays 0, and the values constant, until returns differ.
            returns = discounted_sums(steps.reward, self._gamma * ~steps.last)
            self._centre, self._unit = returns.mean(), returns.std()
        v_t, advantages = self._advantages(steps, CRITIC_LAMBDA * ratios)
        targets = tensor((v_t + ratios * advantages - self._centre) / (self._unit or 1))
        for part in self._rng.integers(len(steps), size=(updates, self._critic.minibatch)):
            error = partial(difference, targets[part, None])
            self._critic.descend(steps.critic_inputs(part), error, rate)

    def _fit_actor(self, steps: AgentSteps, ratios: Floats, updates: int, rate: float) -> None:
        advantages = self._advantages(steps, ACTOR_LAMBDA * ratios)[1][steps.chose]
        temperature, steps = TEMPERATURE, steps[steps.chose]
        if len(steps):
            targets = tensor((advantages - advantages.mean()) / (advantages.std() or 1))
            allowed = self._own.allowed(steps.obs)
            centred = tensor(-1.0 * allowed / allowed.sum(axis=1, keepdims=True))
            centred[np.arange(len(steps)), steps.action] += 1
            for part in self._rng.integers(len(steps), size=(updates, self._actor.minibatch)):
                error = partial(_advantage_error, targets[part], centred[part])
                self._actor.descend(steps.obs[part], error, rate)
            temperature *= np.sqrt(len(np.unique(observation_keys(steps.obs))) / len(steps))
        self.response = self._actor.response(self._own, temperature)


def _advantage_error(targets: Tensor, centred: Tensor, outputs: Tensor) -> Tensor:
    """`centred` (N, A) is the one-hot action, less the uniform strategy."""
    return outputs[:, 0] + (outputs[:, 1:] * centred).sum(dim=1) - targets
