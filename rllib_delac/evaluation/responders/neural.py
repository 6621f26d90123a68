"""Learning a response to fixed play, with an off-policy actor-critic.

The critic learns the response's values by V-trace (Espeholt et al., 2018), and sees what all agents
see. The actor is regressed on the critic's TD errors, which makes it an advantage function. Those
advantages are residual logits over the policy's own, so the response starts as the policy.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor, nn

from rllib_delac.data.keys import observation_keys
from rllib_delac.data.returns import discounted_sums
from rllib_delac.data.transitions import concatenate
from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, Record
from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.control_variate import ControlVariate
from rllib_delac.evaluation.responders.response import epsilon_greedy
from rllib_delac.fast.optimiser import FlatAdam
from rllib_delac.networks.inputs import Inputs
from rllib_delac.networks.modules import (
    as_network,
    leaves,
    mlp,
    polyak_update,
    run_layers,
    track_inputs,
    zeroed,
)
from rllib_delac.runtime.process import small_tensors
from team_symmetric_envs.envs.outside.observations import Span, spans_of
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.policies.networks import Network

HIDDEN, RATE, IMAGE_RATE, AVERAGING = (128, 128), 3e-3, 1e-3, 0.02
CRITIC_LAMBDA, ACTOR_LAMBDA = 0.8, 0.3
EPSILON = 0.3, 0.15  # In the first round, and in the last.
TEMPERATURE = 0.1  # In deviations of the TD error. It is lower where observations repeat.
FLOOR_MASS = 0.15  # Lets a response take up actions that the policy never plays.
STEPS_AN_UPDATE, MINIBATCH, _MINIBATCH_NUMBERS = 16, 256, 2**18
REPLAY_STEPS, REPLAY_BYTES = 200_000, 2**27
SHORT_EPISODE, DENSE_DISCOUNT = 12, 0.9


@dataclass(frozen=True)
class Advantages:
    """An `Adjust`. The network's outputs are a baseline, and then each action's advantage."""

    network: Network
    team: TeamSpec
    temperature: float
    greedy: bool = False

    def __call__(self, obs: np.ndarray, indices: Ints, policy: Floats) -> Floats:
        return self.probs(self.network.outputs(obs)[:, 1:], policy, self.team.allowed(obs))

    def probs(self, advantages: np.ndarray, policy: Floats, allowed: np.ndarray) -> Floats:
        floor = FLOOR_MASS / allowed.sum(axis=1, keepdims=True).clip(min=1)
        logits = np.where(allowed, np.log(policy + floor) + advantages / self.temperature, -1e30)
        if self.greedy:
            return (logits.argmax(axis=1)[:, None] == np.arange(policy.shape[1])).astype(float)
        return softmax(logits, axis=1)


class Regressor:
    """One of the trainer's networks, with its optimiser and a running average of its weights."""

    def __init__(self, sample: np.ndarray, spans: list[Span], outputs: int, seed: int) -> None:
        images = [span for span in spans if span.image]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self._net = mlp(sample.shape[1], HIDDEN, "silu", Inputs(spans, images))
            self._net.append(zeroed(nn.Linear(HIDDEN[-1], outputs)))
        track_inputs(self._net, sample)
        self.average, self._updates = copy.deepcopy(self._net).requires_grad_(False), 0
        self._optimiser = FlatAdam(list(self._net.parameters()), (0.9, 0.99))
        self._rate = IMAGE_RATE if images else RATE
        self.minibatch = int(np.clip(_MINIBATCH_NUMBERS // sample.shape[1], 16, MINIBATCH))

    def predict(self, inputs: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        parts = (slice(k, k + 8 * self.minibatch) for k in range(0, count, 8 * self.minibatch))
        return np.concatenate([_run(self.average, inputs(part)).numpy() for part in parts])

    def descend(self, inputs: np.ndarray, error: Callable[[Tensor], Tensor], rate: float) -> None:
        """One step on the mean square of `error(outputs)`, at this share of the full rate."""
        loss = error(_run(self._net, inputs)).square().mean()
        self._optimiser.param_groups[0]["lr"] = rate * self._rate
        self._optimiser.descend(torch.autograd.grad(loss, self._optimiser.parameters))
        self._updates += 1
        polyak_update(self.average, self._net, max(AVERAGING, 4 / (self._updates + 3)))


class NeuralResponder:
    """A `Responder` for one agent. It can also learn from episodes that others explored."""

    PAIRED: ClassVar[bool] = False
    TRANSFERS: ClassVar[bool] = True
    control: ControlVariate | None = None

    def __init__(
        self, play: PairedEpisodes, team: int, whole: bool, steps: int, rng: np.random.Generator
    ) -> None:
        self._play, self._team, self._whole, self._rng = play, team, whole, rng
        self._own, traits = play.spec.teams[team], play.spec.traits
        self._replay: list[AgentSteps] = []
        self._response: Advantages | None = None
        self._unfitted = 0
        # A short horizon lowers the noise. It is safe only where rewards do not come late.
        dense = traits.open_ended and traits.dense_rewards and not traits.terminates_after
        horizon = DENSE_DISCOUNT if dense else 1 - 1 / play.mean_length
        self._gamma = min(play.discount, horizon if play.mean_length > SHORT_EPISODE else 1)

    def rounds(self, steps: float) -> int:
        return int(np.clip(steps**0.5 / 10, 16, 64))

    def deviation(self) -> Deviation:
        if self._response is None:
            return Deviation(self._team, None, self._whole)
        return Deviation(self._team, replace(self._response, greedy=True), self._whole)

    def exploration(self, progress: float) -> Deviation:
        epsilon = float(np.interp(progress, (0, 1), EPSILON))
        adjust = epsilon_greedy(self._response, self._own, epsilon)
        return Deviation(self._team, adjust, self._whole, own_draws=True)

    def observe(self, record: Record) -> None:
        """Keep these episodes, whoever deviated in them. The critic is told who did."""
        self._replay.append(AgentSteps.of(record, self._team, self._play.spec))
        self._unfitted += len(record)
        while len(self._replay) > 1 and (
            sum(map(len, self._replay)) > REPLAY_STEPS
            or sum(part.nbytes for part in self._replay) > REPLAY_BYTES
        ):
            del self._replay[0]

    def learn(self, explored: Record, original: Record | None, progress: float) -> None:
        self.observe(explored)
        steps, updates = concatenate(self._replay), 1 + self._unfitted // STEPS_AN_UPDATE
        self._unfitted, rate = 0, 1.05 - progress
        with small_tensors():
            if self._response is None:
                self._build(steps)
            ratios = self._importance_ratios(steps)
            self._fit_critic(steps, ratios, updates, rate)
            self._fit_actor(steps, ratios, updates, rate)

    def _build(self, steps: AgentSteps) -> None:
        own, seeds = self._own, self._rng.integers(2**31, size=2).tolist()
        sample = steps[self._rng.permutation(len(steps))[: 2**24 // own.width + 1]]
        spans, inputs = spans_of(own.observation), sample.critic_inputs(slice(None))
        self._actor = Regressor(sample.obs, spans, 1 + own.num_actions, seeds[0])
        self._critic = Regressor(inputs, [*spans, Span(own.width, inputs.shape[1])], 1, seeds[1])
        self._centre = self._unit = 0.0

    def _importance_ratios(self, steps: AgentSteps) -> Floats:
        """The response's probability of each action over the one it was played with, up to 1."""
        probs = steps.policy
        if self._response:
            advantages = self._actor.predict(steps.obs.__getitem__, len(steps))[:, 1:]
            probs = self._response.probs(advantages, probs, self._own.allowed(steps.obs))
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
        targets = _tensor((v_t + ratios * advantages - self._centre) / (self._unit or 1))
        for part in self._rng.integers(len(steps), size=(updates, self._critic.minibatch)):
            error = partial(_value_error, targets[part])
            self._critic.descend(steps.critic_inputs(part), error, rate)

    def _fit_actor(self, steps: AgentSteps, ratios: Floats, updates: int, rate: float) -> None:
        advantages = self._advantages(steps, ACTOR_LAMBDA * ratios)[1][steps.chose]
        temperature, steps = TEMPERATURE, steps[steps.chose]
        if len(steps):
            targets = _tensor((advantages - advantages.mean()) / (advantages.std() or 1))
            allowed = self._own.allowed(steps.obs)
            centred = _tensor(-1.0 * allowed / allowed.sum(axis=1, keepdims=True))
            centred[np.arange(len(steps)), steps.action] += 1
            for part in self._rng.integers(len(steps), size=(updates, self._actor.minibatch)):
                error = partial(_advantage_error, targets[part], centred[part])
                self._actor.descend(steps.obs[part], error, rate)
            temperature *= np.sqrt(len(np.unique(observation_keys(steps.obs))) / len(steps))
        network = as_network(leaves(self._actor.average), "greedy", self._own.masked)
        self._response = Advantages(network.copy(), self._own, temperature)


def _value_error(targets: Tensor, outputs: Tensor) -> Tensor:
    return outputs[:, 0] - targets


def _advantage_error(targets: Tensor, centred: Tensor, outputs: Tensor) -> Tensor:
    """`centred` (N, A) is the one-hot action, less the uniform strategy."""
    return outputs[:, 0] + (outputs[:, 1:] * centred).sum(dim=1) - targets


def _run(net: nn.Sequential, inputs: np.ndarray) -> Tensor:
    return run_layers(net, _tensor(inputs))


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.astype(np.float32, copy=False))
