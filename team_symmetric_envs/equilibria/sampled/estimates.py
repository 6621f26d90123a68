"""Regret and values from draws, with an interval that holds near equilibrium too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from team_symmetric_envs.equilibria.lone_player import LonePlayer
from team_symmetric_envs.equilibria.sampled.draws import Points
from team_symmetric_envs.equilibria.sampled.problems import Deviations, deviations
from team_symmetric_envs.equilibria.sampled.sweeps import LEFT_OUT, Sweeps
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.rules import Rules

REPLICATES = 8
DRAWS = 1024  # A state, in each replicate.
_MOST_GAMES, _FEWEST_DRAWS = 2**20, 16  # In each replicate.
_REACH = float(student.ppf(0.975, REPLICATES - 1)) / REPLICATES**0.5


class Estimate(NamedTuple):
    regret: Floats  # (m,)
    error: Floats  # (m,): half a 95% interval.
    values: Floats  # (S, m)

    def worst(self) -> tuple[float, float]:
        return worst_of(self.regret, self.error)


def worst_of(regrets: Floats, errors: Floats) -> tuple[float, float]:
    """The largest team's regret, and an error that covers every team's interval."""
    return float(regrets.max()), float((regrets + errors).max() - regrets.max())


def affordable_draws(rules: Rules, wanted: int, games: int = _MOST_GAMES) -> int:
    """`wanted`, or a lower power of two that keeps one pass over the states near `games` games."""
    fit = games // (rules.num_states * sum(rules.roster.num_actions))
    return min(wanted, 1 << (max(fit, _FEWEST_DRAWS).bit_length() - 1))


def estimate(
    rules: Rules, strategies: Sequence[Floats], rng: np.random.Generator, draws: int = DRAWS
) -> Estimate:
    profile, draws = np.hstack(strategies), affordable_draws(rules, draws)
    seeds = rng.integers(2**63, size=REPLICATES).tolist()
    if rules.jumps.any():
        sweeps = [Sweeps(rules, draws, rng) for _ in seeds]
        samples = [own.deviations(profile, seed) for own, seed in zip(sweeps, seeds)]
        draws, missed = sweeps[0].draws, _missed_jumps(rules, sweeps[0])
    else:
        points = (Points(rules.roster.num_actions, draws, rng) for _ in seeds)
        samples = [deviations(rules, profile, own, seed) for own, seed in zip(points, seeds)]
        missed = np.zeros(len(strategies))
    unseen = 3 / (REPLICATES * draws)  # The rule of three, for counts that no draw met.
    players = [
        [lone_player(sample, team, x, rules.discount) for sample in samples]
        for team, x in enumerate(strategies)
    ]
    regret, error, values = map(np.array, zip(*(_regret(own, unseen) for own in players)))
    if rules.jumps.any():
        error = np.maximum(error, list(map(_highest_gain, players)) - regret)
    return Estimate(regret, error + missed, values.T)


def _missed_jumps(rules: Rules, sweeps: Sweeps) -> Floats:
    """What a jump in each team's reward could gain, at the counts that the sweeps passed over."""
    mass = LEFT_OUT + sweeps.skipped * 3 / (REPLICATES * sweeps.draws)
    return mass * rules.jumps[: rules.roster.num_teams] / (1 - rules.discount)


def lone_player(sample: Deviations, team: int, policy: Floats, discount: float) -> LonePlayer:
    own = sample.owner == team
    moves = sample.moves[np.flatnonzero(np.tile(own, len(policy)))]
    return LonePlayer(policy, sample.rewards[:, own, team], moves, discount)


def _regret(replicates: list[LonePlayer], unseen: float) -> tuple[float, float, Floats]:
    """One team's regret, its error, and its values.

    A best response to the pooled draws feeds on their noise, so its gain errs high. One chosen
    without a replicate and measured on it errs low. The interval covers both, with their spread.
    """
    count = len(replicates)
    rewards = np.sum([r.rewards for r in replicates], axis=0)
    moves = sum(r.moves for r in replicates)
    pooled = replace(replicates[0], rewards=rewards / count, moves=moves / count)
    response, gains = pooled.best_response()
    regret, worst = max(float(gains.max()), 0.0), gains.argmax()
    held_out = []
    for one in replicates:
        others = (rewards - one.rewards) / (count - 1), (moves - one.moves) / (count - 1)
        chosen, claimed = replace(one, rewards=others[0], moves=others[1]).best_response()
        held_out.append(one.gains(chosen)[claimed.argmax()])
    above = _REACH * np.std([one.gains(response)[worst] for one in replicates], ddof=1)
    lowest = max(np.mean(held_out) - _REACH * np.std(held_out, ddof=1), 0)
    return regret, float(max(above, regret - lowest) + unseen * regret), pooled.values


def _highest_gain(replicates: list[LonePlayer]) -> float:
    """The top of the interval of a response that is optimistic about every action.

    A policy that is nearly pure can look like its own best response, with no spread, while an
    action that it seldom plays may be better within the draws' noise.
    """
    advantages = np.array([one.advantages for one in replicates])
    hoped = advantages.mean(axis=0) + _REACH * advantages.std(axis=0, ddof=1)
    response = np.eye(hoped.shape[1])[hoped.argmax(axis=1)]
    gains = np.array([one.gains(response) for one in replicates])
    return float((gains.mean(axis=0) + _REACH * gains.std(axis=0, ddof=1)).max())
