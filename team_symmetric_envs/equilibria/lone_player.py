"""The Markov decision process of one player, while all others follow a profile."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from team_symmetric_envs.games.counts import Floats

_DENSE_STATES = 200


@dataclass(frozen=True)
class LonePlayer:
    """`policy` and `rewards` have shape (S, A). `moves` (S * A, S) is dense or sparse."""

    policy: Floats
    rewards: Floats
    moves: Any
    discount: float

    @cached_property
    def values(self) -> Floats:
        return self.evaluate(self.policy, self.rewards)

    @cached_property
    def advantages(self) -> Floats:
        payoffs = self.rewards + self._ahead(self.values - self.values.mean())
        return payoffs - (self.policy * payoffs).sum(axis=1, keepdims=True)

    def gains(self, response: Floats) -> Floats:
        """What the player gains from each state (S,) by following `response` (S, A) instead."""
        return self.evaluate(response, self.advantages)

    def best_response(self) -> tuple[Floats, Floats]:
        """A response and its gains, by policy iteration on the advantages."""
        response, gain = self.policy, np.zeros(len(self.policy))
        while True:
            greedy = np.eye(response.shape[1])[(self.advantages + self._ahead(gain)).argmax(axis=1)]
            improved = self.gains(greedy)
            if not improved.sum() > gain.sum():
                return response, gain
            response, gain = greedy, improved

    def regret(self) -> float:
        return float(max(self.best_response()[1].max(), 0))

    def evaluate(self, policy: Floats, rewards: Floats) -> Floats:
        return discounted_sum(
            follow(policy, self.moves), (policy * rewards).sum(axis=1), self.discount
        )

    def _ahead(self, values: Floats) -> Floats:
        return self.discount * (self.moves @ values).reshape(self.policy.shape)


def follow(policy: Floats, moves: Any) -> Any:
    """The chain (S, S) that `policy` (S, A) makes of `moves` (S * A, S)."""
    states, actions = policy.shape
    if not sparse.issparse(moves):
        return np.einsum("sa,sat->st", policy, moves.reshape(states, actions, -1))
    layout = np.arange(policy.size), np.arange(0, policy.size + 1, actions)
    return sparse.csr_array((policy.ravel(), *layout), shape=(states, policy.size)) @ moves


def discounted_sum(chain: Any, rewards: Floats, discount: float) -> Floats:
    """The return from each state of a Markov chain that pays `rewards` (S,) or (S, k)."""
    states = len(rewards)
    if sparse.issparse(chain) and states > _DENSE_STATES:
        system = (sparse.eye_array(states) - discount * chain).tocsc()
        return spsolve(system, rewards).reshape(rewards.shape)
    dense = chain.toarray() if sparse.issparse(chain) else chain
    return np.linalg.solve(np.eye(states) - discount * dense, rewards)
