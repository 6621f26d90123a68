"""A responder with a memory, for envs in which the past says what to do.

An LSTM learns from the replay which actions pay. Its output then joins the observation, for the
actor-critic. It joins in only where held-out episodes show that remembering gains something.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from rllib_delac.data.returns import discounted_sums
from rllib_delac.evaluation.play.episodes import PairedEpisodes, mean_and_error
from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.networks import tensor
from rllib_delac.evaluation.responders.vtrace import VTrace
from rllib_delac.fast.optimiser import FlatAdam
from rllib_delac.networks.inputs import Inputs
from rllib_delac.networks.memory import TeamMemory
from rllib_delac.networks.modules import as_memory, mlp, track_inputs, zeroed
from rllib_delac.runtime.process import small_tensors
from team_symmetric_envs.envs.outside.observations import spans_of, width_of
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.games.counts import Floats, Ints

SIZE, HIDDEN, RATE = 32, 64, 5e-3
DISCOUNT = 0.8  # Of the rewards that the LSTM learns to predict.
MINIBATCH, FIRST_UPDATES, STEPS_AN_UPDATE = 512, 400, 64
FEWEST_SEQUENCES, HELD_OUT = 100, 0.25
RAREST = 0.02  # A rarer action weighs no more than one of this probability.
# Remembering must gain this many half intervals, and this share of what the observation gains.
SURE, WORTHWHILE = 1.5, 0.25


class Predictor(nn.Module):
    """A baseline and each action's advantage, once with the memory and once without."""

    def __init__(self, team: TeamSpec, span: int) -> None:
        super().__init__()
        inputs = Inputs(spans_of(team.observation))
        self.memory = TeamMemory(width_of(team.observation), inputs, SIZE, span)
        self.heads = nn.ModuleList(
            mlp(self.memory.width + more, [HIDDEN], "silu").append(
                zeroed(nn.Linear(HIDDEN, 1 + team.num_actions))
            )
            for more in (SIZE, 0)
        )

    def forward(self, obs: Tensor) -> Tensor:
        """Shape (T, S, d) -> (2, T, S, 1 + A)."""
        seen = self.memory.inputs(obs[..., : self.memory.width])
        both = torch.cat([seen, self.memory(obs)], dim=2)
        return torch.stack([self.heads[0](both), self.heads[1](seen)])


class Remembering(VTrace):
    """A `Method` whose response reads its `memory`'s output, and then the observation."""

    def __init__(
        self, play: PairedEpisodes, team: int, gamma: float, rng: np.random.Generator
    ) -> None:
        super().__init__(play, team, gamma, rng)
        self._plain, self._length = self._own, play.mean_length
        parts = [["memory", {"numbers": SIZE}], ["seen", self._own.observation]]
        self._own = replace(self._own, observation={"parts": parts})
        self._possible = play.mean_length > 1 and not play.spec.has_images

    def suits(self, steps: AgentSteps) -> bool:
        """It trains the LSTM on the earlier episodes, and compares its choices on the later."""
        if not self._possible or len(sequences := _sequences(steps)) < FEWEST_SEQUENCES:
            return False
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(self._rng.integers(2**31)))
            self._net = Predictor(self._plain, int(self._length))
        track_inputs(self._net.memory.inputs, steps.obs[steps.reads, : self._net.memory.width])
        self._optimiser = FlatAdam(list(self._net.parameters()), (0.9, 0.99))
        split = int((1 - HELD_OUT) * len(sequences))
        with small_tensors():
            self._train(steps, sequences[:split], FIRST_UPDATES, 1)
            more, plain, claimed = self._gains(steps, sequences[split:])
        mean, error = mean_and_error(claimed)
        return bool(mean > SURE * error and more.mean() > WORTHWHILE * plain.mean())

    def fit(self, steps: AgentSteps, before: int, fresh: int, rate: float) -> None:
        sequences = _sequences(steps)
        self._train(steps, sequences, 1 + fresh // STEPS_AN_UPDATE, rate / 2)
        held = np.zeros((len(steps), SIZE), np.float32)
        with torch.no_grad():
            for at in self._blocks(sequences):
                held[at[at >= 0]] = self._net.memory(tensor(steps.obs[at])).numpy()[at >= 0]
        # An agent that waits goes on remembering what it last read.
        held = held[np.maximum.accumulate(np.arange(len(steps)) * steps.reads)]
        super().fit(replace(steps, obs=np.hstack([held, steps.obs])), before, fresh, rate)
        self.memory = as_memory(self._net.memory).copy()

    def _train(self, steps: AgentSteps, sequences: list[Ints], updates: int, rate: float) -> None:
        targets, count = self._targets(steps), max(2, MINIBATCH * len(sequences) // len(steps))
        self._optimiser.param_groups[0]["lr"] = rate * RATE
        for chosen in self._rng.integers(len(sequences), size=(updates, count)):
            at = _padded([sequences[k] for k in chosen])
            outputs = self._net(tensor(steps.obs[at]))
            played = torch.from_numpy(1 + steps.action[at]).expand(2, -1, -1)[..., None]
            errors = outputs[..., 0] + outputs.gather(3, played)[..., 0] - tensor(targets[at])
            loss = (errors.square() * tensor((at >= 0) & steps.chose[at])).mean()
            self._optimiser.descend(torch.autograd.grad(loss, self._optimiser.parameters))

    @torch.no_grad()
    def _gains(self, steps: AgentSteps, sequences: list[Ints]) -> Floats:
        """What greedy choices would gain in each sequence (3, S), by importance sampling.

        The rows are what memory adds, what is gained without it, and the first again with each
        step weighted by the gain that it claims there. That leaves out the noise of idle steps.
        """
        targets, gains = self._targets(steps), []
        for at in self._blocks(sequences):
            outputs = self._net(tensor(steps.obs[at])).numpy()
            advantages = np.where(self._plain.allowed(steps.obs[at]), outputs[..., 1:], -np.inf)
            greedy = advantages.argmax(axis=3)
            usual = outputs[0, ..., 0] + (outputs[0, ..., 1:] * steps.policy[at]).sum(axis=2)
            weights = (greedy == steps.action[at]) / steps.prob[at].clip(min=RAREST) - 1
            both = weights * (targets[at] - usual) * (at >= 0) * steps.chose[at]
            claims = -np.diff(np.take_along_axis(advantages[:1], greedy[..., None], 3), axis=0)
            more = both[0] - both[1]
            gains.append(np.sum([more, both[1], more * claims[0, ..., 0]], axis=1))
        return np.hstack(gains)

    def _targets(self, steps: AgentSteps) -> Floats:
        """Returns, less their mean at that time. The LSTM would otherwise learn to be a clock."""
        returns = discounted_sums(steps.reward, min(self._gamma, DISCOUNT) * ~steps.last)
        places = np.arange(len(steps))
        time = places - np.maximum.accumulate(places * np.roll(steps.last, 1))
        returns = returns - (np.bincount(time, returns) / np.bincount(time))[time]
        return returns / (returns.std() or 1)

    def _blocks(self, sequences: list[Ints]) -> list[Ints]:
        count = max(1, int(16 * MINIBATCH / self._length))
        return [_padded(sequences[k : k + count]) for k in range(0, len(sequences), count)]


def _sequences(steps: AgentSteps) -> list[Ints]:
    """The steps that each agent read, from when it joined until it left."""
    stays = np.cumsum(np.roll(steps.last | ~steps.present, 1))[steps.reads]
    parts = np.split(np.flatnonzero(steps.reads), 1 + np.flatnonzero(np.diff(stays)))
    return [part for part in parts if len(part)]


def _padded(sequences: list[Ints]) -> Ints:
    """Shape (T, S), with -1 past each one's end."""
    at = np.full((max(map(len, sequences)), len(sequences)), -1)
    for column, sequence in zip(at.T, sequences):
        column[: len(sequence)] = sequence
    return at
