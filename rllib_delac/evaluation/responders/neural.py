"""Learning a response to fixed play with networks, from a replay of whole episodes.

The networks give advantages. Those are residual logits over the policy's own, so the response
starts as the policy.
"""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Protocol

import numpy as np

from rllib_delac.data.transitions import concatenate
from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, Record
from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.control_variate import ControlVariate
from rllib_delac.evaluation.responders.networks import Advantages
from rllib_delac.evaluation.responders.response import epsilon_greedy
from rllib_delac.evaluation.responders.vtrace import VTrace
from rllib_delac.runtime.process import small_tensors
from team_symmetric_envs.policies.networks import Network

EPSILON = 0.3, 0.15  # In the first round, and in the last.
REPLAY_STEPS, REPLAY_BYTES = 200_000, 2**27
SHORT_EPISODE, DENSE_DISCOUNT = 12, 0.9


class Method(Protocol):
    """A way to learn advantages."""

    response: Advantages | None
    memory: Network | None  # As in a `Deviation`.

    def __init__(
        self, play: PairedEpisodes, team: int, gamma: float, rng: np.random.Generator
    ) -> None:
        """For one agent of `team`, who discounts by `gamma`."""

    def suits(self, steps: AgentSteps) -> bool:
        """Whether it can learn in the env that these steps come from."""

    def fit(self, steps: AgentSteps, before: int, fresh: int, rate: float) -> None:
        """At this share of the full `rate`. Replay has met `fresh` env steps after `before`."""


class NeuralResponder:
    """A `Responder` for one agent. It can also learn from episodes that others explored."""

    PAIRED: ClassVar[bool] = False
    TRANSFERS: ClassVar[bool] = True
    control: ControlVariate | None = None

    def __init__(
        self,
        play: PairedEpisodes,
        team: int,
        whole: bool,
        steps: int,
        rng: np.random.Generator,
        method: type[Method] = VTrace,
    ) -> None:
        self._play, self._team, self._whole = play, team, whole
        self._own, traits = play.spec.teams[team], play.spec.traits
        self._replay: list[AgentSteps] = []
        self._fitted = self._unfitted = 0
        # A short horizon lowers the noise. It is safe only where rewards do not come late.
        dense = traits.open_ended and traits.dense_rewards and not traits.terminates_after
        horizon = DENSE_DISCOUNT if dense else 1 - 1 / play.mean_length
        gamma = min(play.discount, horizon if play.mean_length > SHORT_EPISODE else 1)
        self._method = method(play, team, gamma, rng)

    def suits_env(self) -> bool:
        """Judged by the episodes that it has observed."""
        return self._method.suits(concatenate(self._replay))

    def rounds(self, steps: float) -> int:
        return int(np.clip(steps**0.5 / 10, 16, 64))

    def deviation(self) -> Deviation:
        response = self._method.response
        greedy = response and replace(response, greedy=True)
        return Deviation(self._team, greedy, self._whole, memory=self._method.memory)

    def deviations(self) -> list[Deviation]:
        """The likeliest first. On a grid, greedy play can walk into a wall for ever."""
        if (response := self._method.response) and response.on_grid:
            return [self.exploration(1)._replace(own_draws=False), self.deviation()]
        return [self.deviation()]

    def exploration(self, progress: float) -> Deviation:
        epsilon = float(np.interp(progress, (0, 1), EPSILON))
        adjust = epsilon_greedy(self._method.response, self._own, epsilon)
        return Deviation(
            self._team, adjust, self._whole, own_draws=True, memory=self._method.memory
        )

    def observe(self, record: Record, by_team: dict[int, AgentSteps]) -> None:
        """Keep these episodes, whoever deviated in them. The critic is told who did.

        `by_team` caches the record's steps, so that a team's responders share one copy.
        """
        if self._team not in by_team:
            by_team[self._team] = AgentSteps.of(record, self._team, self._play.spec)
        self._replay.append(by_team[self._team])
        self._unfitted += len(record)
        while len(self._replay) > 1 and (
            sum(map(len, self._replay)) > REPLAY_STEPS
            or sum(part.nbytes for part in self._replay) > REPLAY_BYTES
        ):
            del self._replay[0]

    def learn(self, explored: Record, original: Record | None, progress: float) -> None:
        self.observe(explored, {})
        with small_tensors():
            self._method.fit(
                concatenate(self._replay), self._fitted, self._unfitted, 1.05 - progress
            )
        self._fitted, self._unfitted = self._fitted + self._unfitted, 0
