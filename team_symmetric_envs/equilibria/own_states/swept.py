"""One agent's effects where the rules jump, as a sum over sweeps that meets the pivots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.equilibria.own_states.budgets import Sweeping
from team_symmetric_envs.equilibria.own_states.effects import Effects, effects, without_one
from team_symmetric_envs.equilibria.own_states.episodes import Played
from team_symmetric_envs.equilibria.own_states.mass_moves import mass_moves
from team_symmetric_envs.equilibria.own_states.origins import Origin, blocks
from team_symmetric_envs.equilibria.own_states.sweeps import Sweeps, in_jumps
from team_symmetric_envs.equilibria.own_states.thinning import thinned
from team_symmetric_envs.equilibria.sampled.sweeps import LEFT_OUT
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import OwnStateRules, Play


class Doubts(NamedTuple):
    """What one step's sweeps leave open, as chances."""

    missed: float = 0.0  # That of a pivot which they did not weigh.
    unseen: float = 0.0  # The most that a pivot weighs in an episode, if only few episodes meet it.
    upheaval: float = 0.0  # That the agent decides where many go.


@dataclass
class SweptStep:
    """One time of B episodes, which is the first of the remaining `times`."""

    rules: OwnStateRules
    play: Play
    times: Sequence[int]
    step: Played
    origins: Sequence[Origin]
    worth: Sequence[Floats]
    own_values: Sequence[Floats]
    plan: Sweeping
    rng: np.random.Generator

    def effects(self, team: int, others: Sequence[Ints]) -> tuple[Effects, Doubts]:
        """A team with no threshold of its own still meets another's rare outcomes."""
        sets = self.rules._thresholds.sets
        swept = team if len(sets[team]) else next(i for i, own in enumerate(sets) if len(own))
        episodes, points = len(others[team]), self.plan.points * len(sets[swept])
        parts = blocks(episodes, self.rules, swept, points)
        found, doubts = zip(*(self._some(team, swept, others, some) for some in parts))
        teams, lands, paid = zip(*found)
        own = None if paid[0] is None else np.concatenate(paid)
        means = Effects(np.concatenate(teams), np.concatenate(lands), own)
        return means, Doubts(*np.sum(doubts, axis=0) / episodes)

    def _some(
        self, team: int, swept: int, others: Sequence[Ints], some: slice
    ) -> tuple[Effects, Doubts]:
        mates, weights, doubts = self._draws(team, swept, some)
        game, point = np.nonzero(weights > 1e-20)
        many = [mates[game, point] if i == swept else c[some][game] for i, c in enumerate(others)]
        weights, worth = weights[game, point], [x[some][game] for x in self.worth]
        found = effects(self.rules, team, self.step.time, many, worth)
        if self.rules._thresholds.in_moves.any() and len(self.times) > 1:
            own_values = self.own_values[team][some][game]
            if moves := mass_moves(self.rules, self.play, team, self.times, many, self.rng):
                linear = zip(moves.arrivals, worth)
                beyond = moves.returns - sum(np.vecmat(n, x[moves.games]) for n, x in linear)
                cells = self.rules.discount * moves.cells
                found.teams[moves.games] += cells[..., None] * beyond[:, None, None]
                if found.paid is not None:  # The agent's own fate is taken for its team's mean.
                    shares = moves.arrivals[team] / self.rules.roster.team_sizes[team]
                    own = moves.returns[:, team] - np.vecdot(shares, own_values[moves.games])
                    found.paid[moves.games] += cells * own[:, None, None]
                doubts = doubts._replace(upheaval=weights[moves.games].sum())
        firsts = np.flatnonzero(np.diff(game, prepend=-1))

        def mean(values: Floats) -> Floats:
            return np.add.reduceat((values.T * weights).T, firsts)

        paid = None if found.paid is None else mean(found.paid)
        return Effects(mean(found.teams), mean(found.lands), paid), doubts

    def _draws(self, team: int, swept: int, some: slice) -> tuple[Ints, Floats, Doubts]:
        """The swept team's counts (B, K, X, A), their weights, and doubts summed over episodes."""
        origin, sets, rng = self.origins[swept], self.rules._thresholds.sets[swept], self.rng
        agents = without_one(origin.agents[some], rng) if team == swept else origin.agents[some]
        sweeps = Sweeps(agents, origin.reach(some), self.step.strategies[swept][some], sets)
        peaks, unsure = sweeps.mass.max(axis=2), sweeps.settled
        missed = 2 * LEFT_OUT * peaks.sum()
        if self.plan.whole:
            places = np.arange(sweeps.mass.shape[2])
            counts = [sweeps.counts(index, places, rng) for index in range(len(sets))]
            used, rates = list(sweeps.within.swapaxes(0, 1)), 1.0 * sweeps.within
        else:
            players = self.rules.roster.team_sizes[swept]
            drawn = [c[some] for c in self.step.counts]
            measure = partial(in_jumps, self.rules, self.step.time, drawn, swept)
            found = [thinned(sweeps, index, players, measure, rng) for index in range(len(sets))]
            counts, used = [x.counts for x in found], [x.used for x in found]
            rates = np.stack([x.rates for x in found], axis=1)
            missed += np.sum([x.missed for x in found])
            unsure = unsure | np.transpose([x.crowded for x in found])
        mates = np.concatenate(counts, axis=1)
        doubts = Doubts(missed, (peaks * unsure).max(axis=1).sum())
        return mates, sweeps.weights(mates, used, rates), doubts
