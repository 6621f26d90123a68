"""Actors: how a team acts, and those that do so by a network or a table."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri

from rllib_delac.sampling.memories import LSTMMemory, Memory
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network

PolicyFunction = Callable[[Any, Any], Any]


class Actor(Protocol):
    """One team's play. Training, scoring, `exploit` and `cross_play` all ask it the same way.

    One that remembers has a `Memory` as its `memory`, and finds its states in `step.memories`.
    """

    def probs(self, step: TimeStep, team: int) -> Floats:
        """The action probabilities (B, R, A) of the team's rows. Masked actions get none."""

    def by_agent(self, obs: np.ndarray) -> Floats:
        """What each teammate plays on seeing `obs` (S, d). Shape (S, 1, A) if all play alike."""


class ContinuousActor(ABC):
    """An Actor whose actions in a Box need not lie on its bins. `probs` is the nearest to them."""

    @abstractmethod
    def counts(self, step: TimeStep, team: int, uniforms: Floats) -> Floats:
        """What each row plays (B, R, A), given a number (B, R) that is uniform from 0 to 1."""


class TableActor:
    """Another actor's answers in each of an env's few states, worked out once."""

    def __init__(self, actor: Actor, observation_table: np.ndarray) -> None:
        self.by_agent, self._table = actor.by_agent, actor.by_agent(observation_table)

    def probs(self, step: TimeStep, team: int) -> Floats:
        """A team whose agents differ gets a row for each."""
        assert step.state_ids is not None
        return self._table.take(step.state_ids, axis=0)


class NetworkActor:
    def __init__(self, network: Network) -> None:
        self._network = network

    @property
    def memory(self) -> Memory | None:
        return LSTMMemory(self._network.memory) if self._network.memory else None

    def probs(self, step: TimeStep, team: int) -> Floats:
        return self._network.strategies(*self._rows(step, team)).reshape(
            *step.obs[team].shape[:2], -1
        )

    def _rows(self, step: TimeStep, team: int, every: int = 1) -> list[np.ndarray]:
        """The observations (N, d) of every so many rows, and their states if it has a memory."""
        columns = [step.obs[team], *([step.memories[team]] if self._network.memory else [])]
        return [own[:, ::every].reshape(-1, own.shape[2]) for own in columns]

    def by_agent(self, obs: np.ndarray) -> Floats:
        return self._network.strategies(obs)[:, None]

    def network(self, obs: np.ndarray) -> Network:
        """A network that plays the team's mean strategy, at least on seeing `obs` (S, d)."""
        return self._network

    @property
    def identity(self) -> str:
        """What a resumed run knows it by."""
        return "policy " + digest([x for _, x in sorted(self._network.arrays.items())])


class GaussianActor(NetworkActor, ContinuousActor):
    def __init__(self, network: Network, team: TeamSpec) -> None:
        super().__init__(network)
        self._team = team

    def counts(self, step: TimeStep, team: int, uniforms: Floats) -> Floats:
        obs, axes = step.obs[team], self._team.axes
        assert axes
        means, deviations = self._network.gaussians(*self._rows(step, team, axes.count))
        normals = ndtri(uniforms.clip(1e-12, 1 - 1e-12)).reshape(means.shape)
        return axes.counts(axes.from_centred(means + deviations * normals)).reshape(
            *obs.shape[:2], -1
        )


def network_actor(network: Network, team: TeamSpec) -> NetworkActor:
    return GaussianActor(network, team) if network.head == "gaussian" else NetworkActor(network)


def digest(arrays: Sequence[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
