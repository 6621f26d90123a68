"""The critic for own rewards where teammates see different things."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rllib_delac.critics.base import REPLAY_SETTINGS, Critic, Targets
from rllib_delac.critics.deep_sets.games import SampledGames
from rllib_delac.critics.deep_sets.groups import ObservationGroups
from rllib_delac.critics.deep_sets.magnet import MagneticSteps
from rllib_delac.critics.own.values import OwnValues, module_spec, no_own_values
from rllib_delac.data.keys import observation_keys
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.transitions import Columns, Transitions, draw_counts
from rllib_delac.rllib.settings import OWN_VIEWS, batch_of

FITS = 2  # The critic's updates for each of the actors'.
DEVIATIONS = 1024  # A round's stage games hold about this many rows times actions.
RECENT_BATCHES = 8  # Stage games come from these.


@dataclass
class Observed(Columns):
    state: np.ndarray  # (B, d)
    obs: list[np.ndarray]  # (B, R, d_i)
    sizes: list[np.ndarray]  # (B, R): the agents in each row.


class OwnRowGames(SampledGames):
    """In each game, all of one agent's actions meet one draw of the others' counts."""

    def __init__(self, critic: OwnCritic, steps: Observed) -> None:
        keys = map(observation_keys, steps.obs)
        super().__init__(critic.spec, list(map(ObservationGroups.of, steps.obs, keys, steps.sizes)))
        self._values, self._rng, self._steps = critic.values, critic.rng, steps

    def payoffs(self, strategies: Any) -> list[np.ndarray]:
        lone, counts = [], []
        for sizes, x in zip(self._steps.sizes, strategies):
            lone.append(draw_counts(np.minimum(sizes, 1), x, self._rng))
            counts.append(lone[-1] + draw_counts(np.maximum(sizes - 1, 0), x, self._rng))
        self.latest = [self._deviations(team, counts, drawn) for team, drawn in enumerate(lone)]
        return [q * unit for q, unit in zip(self.latest, self._values.deviations)]

    def _deviations(self, team: int, counts: list[np.ndarray], drawn: np.ndarray) -> np.ndarray:
        """Q, had one agent of each row swapped its `drawn` action for each other. (B, R, A)."""
        inputs, obs, q = self._values.inputs, self._steps.obs[team], np.zeros(drawn.shape)
        step, row, action = cells = np.nonzero(
            self.allowed[team] & drawn.any(axis=2, keepdims=True)
        )
        if not len(each := np.arange(len(step))):
            return q
        swap = np.eye(drawn.shape[2])[action] - drawn[step, row]
        totals = [inputs.totals(own)[step].astype(float) for own in counts]
        by_state = totals[team].reshape(len(step), -1, drawn.shape[2])
        by_state[each, np.minimum(row, by_state.shape[1] - 1)] += swap
        peers = inputs.peers(counts[team], obs)[step, row] + swap
        views = inputs.views(team, obs[step, row], self._steps.state[step])
        q[cells] = self._values.q_values(team, inputs.with_counts(team, views, totals, peers))[
            each, action
        ]
        return q

    def teach_values(self, play: list[np.ndarray]) -> None:
        """Each view is worth what `play` earns from the latest payoffs."""
        steps, inputs = self._steps, self._values.inputs
        for team, (group, q, x) in enumerate(zip(self.groups, self.latest, play)):
            step, row = np.nonzero(group.sizes)
            views = inputs.views(team, steps.obs[team][step, row], steps.state[step])
            self._values.learn_values(team, views, (q * x[group.index]).sum(axis=2)[step, row])


class OwnCritic(Critic):
    SAVED, READS = ("values", "recent"), (*REPLAY_SETTINGS, "stage_step")
    EXPLORES_BY_ROW = RECALLS = MIXES_SIZES = True
    DEFAULTS = {
        **OWN_VIEWS,
        "lr": 2e-3,
        "actor_betas": (0.5, 0.95),
        "critic_lr": 5e-3,
        "train_batch_size": batch_of(256),
        "minibatch_size": 512,
        "num_epochs": 8,
        "replay_capacity": 30_000,
        "activation": "silu",
        "epsilon_start": 0.6,
        "epsilon": 0.3,
    }
    unsupported, module_spec = staticmethod(no_own_values), staticmethod(module_spec)

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        self.values, self.solver = OwnValues(self), MagneticSteps(learner, selfish=True)
        capacity = RECENT_BATCHES * self.config.total_train_batch_size
        self.recent = ReplayBuffer(Observed, capacity, self.config.replay_bytes)
        self.rounds = self.config.num_epochs
        learner.saved_parts.append(self.solver)

    def observe(self, batch: Transitions) -> None:
        self.values.observe(batch)
        self.recent.add(Observed(batch.state, batch.obs, [c.sum(axis=2) for c in batch.counts]))
        self._games = max(DEVIATIONS // max(c[0].size for c in batch.counts), 4)

    def fit(self) -> None:
        for _ in range(FITS):
            self.values.fit()

    def stage_games(self) -> OwnRowGames:
        steps = self.recent.sample(self._games, self.rng, self.learner.run_length)
        self.learner.unroll(steps.obs)
        return OwnRowGames(self, steps)

    def solve(self, games: OwnRowGames) -> list[Targets]:
        targets = self.solver.step(games)
        games.teach_values(targets)
        return [Targets(own.seen[:, None], x, own.agents) for own, x in zip(games.groups, targets)]

    def actors_fitted(self) -> None:
        self.solver.update_magnets()

    def regret(self, games: OwnRowGames) -> float:
        return float(games.regret(self.solver.play(games)).max())
