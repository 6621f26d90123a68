"""One agent's regret in a large team, from its marginal effect on the team's payoff.

Episodes are drawn at the teams' real sizes. Going back through each, one agent is moved into every
state and action in turn. What that changes now is computed exactly: the rewards, the others' moves
and the others' strategies. What it changes later is taken to first order, through the *worth* of
one more agent of each team in each state.

An agent with its own rewards is paid for its own path. What it changes later for the others, who
are many, is left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from team_symmetric_envs.equilibria.own_states.budgets import sweeping
from team_symmetric_envs.equilibria.own_states.effects import effects, without_one
from team_symmetric_envs.equilibria.own_states.episodes import NEGLECTED, played
from team_symmetric_envs.equilibria.own_states.origins import traced
from team_symmetric_envs.equilibria.own_states.swept import Doubts, SweptStep
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import OwnStateRules, Play


def marginal_regret(
    rules: OwnStateRules, play: Play, rng: np.random.Generator, episodes: int
) -> tuple[Floats, Floats]:
    """Each team's regret, and half its 95% interval. The deviator sees its state and the time."""
    # For three responses: one chosen on all episodes, and one on each half of them.
    gains = [np.zeros((3, episodes, x)) for x in rules.num_states]
    doubts, largest = [], []
    for step in _steps_back(rules, play, rng, episodes):
        for team, (advantages, moves) in enumerate(zip(step.advantages, step.moves)):
            later = rules.discount * np.einsum("bxay,kby->kbxa", moves, gains[team])
            gains[team] = _respond(advantages + later, step.presence[team])
        doubts.append(step.doubts)
        largest.append([np.abs(x).max() for x in map(_mean, step.advantages, step.presence)])
    intervals = [_interval(g @ x, step.weights) for g, x in zip(gains, rules.initial)]
    regret, error = np.array(intervals).T
    error += 0 if rules.horizon else 2 * NEGLECTED * regret  # For the steps that were not played.
    return regret, error + _allowance(rules, np.array(doubts), np.array(largest), episodes)


def _allowance(rules: OwnStateRules, doubts: Floats, largest: Floats, episodes: int) -> Floats:
    """For what the episodes cannot show, from each step's doubts and largest advantage (T, m).

    Both come with the last step first.
    """
    missed, unseen, upheaval = np.moveaxis(doubts[::-1], 2, 0)
    found, discounts = rules._thresholds, rules.discount ** np.arange(len(doubts))
    stakes = found.in_rewards + found.in_moves.any() * found.reward_spans * discounts[1:].sum()
    rare = 3 / episodes  # The rule of three, for what no episode met, or too few for Student's t.
    # After a move of many, the deviator's later gains are those of another course of the game.
    ahead = (discounts[::-1, None] * largest).cumsum(axis=0)[::-1]
    diverted = (upheaval[:-1] * ahead[1:]).sum(axis=0)
    return stakes * (discounts @ missed + rare * unseen.max(axis=0)) + diverted


def mean_advantages(
    rules: OwnStateRules, play: Play, rng: np.random.Generator, episodes: int
) -> list[Floats]:
    """What one agent gains from each action, at each time and own state. Shapes (T, X_i, A_i).

    An endless game has one time, in which each step counts by its discounted visits.
    """
    steps = list(_steps_back(rules, play, rng, episodes))[::-1]
    means = [np.array(x) for x in zip(*(map(_mean, s.advantages, s.presence) for s in steps))]
    if rules.horizon:
        return means
    discounts = rules.discount ** np.arange(len(steps))[:, None]
    visits = (np.sum(team, axis=(1, 3)) + 1e-9 for team in zip(*(step.counts for step in steps)))
    weights = ((discounts * own)[..., None] for own in visits)
    return [(w * x).sum(axis=0, keepdims=True) / w.sum(axis=0) for w, x in zip(weights, means)]


class _Step(NamedTuple):
    """One time of B episodes, with an array for each team."""

    counts: Sequence[Ints]  # (B, X, A)
    advantages: Sequence[Floats]  # (B, X, A): one agent's, who follows the policy afterwards.
    moves: Sequence[Floats]  # (B, X, A, X): that agent's.
    doubts: Sequence[Doubts]
    weights: Floats  # (B,)
    presence: Sequence[Floats]  # (B, X): how much each episode counts for an agent in each state.


def _steps_back(
    rules: OwnStateRules, play: Play, rng: np.random.Generator, episodes: int
) -> Iterator[_Step]:
    teams = range(rules.roster.num_teams)
    worth = [np.zeros((episodes, x, len(teams))) for x in rules.num_states]
    own_values = [np.zeros((episodes, x)) for x in rules.num_states]
    plan, times = sweeping(rules), rules.times(NEGLECTED)
    if plan:
        steps, weights = traced(rules, play, episodes, rng)
    else:
        forward = played(rules, play, times, rules.reset(episodes, rng), rng)
        steps, weights = [(step, []) for step in forward], np.ones(episodes)
    for index, (step, origins) in reversed(list(enumerate(steps))):
        time, counts, advantages = step.time, step.counts, []
        others = [[*counts[:i], without_one(counts[i], rng), *counts[i + 1 :]] for i in teams]
        plain = [effects(rules, i, time, others[i], worth) for i in teams]
        found, doubts = tuple(plain), (Doubts(unseen=1.0),) * len(teams)
        if plan:
            swept = SweptStep(
                rules, play, times[index:], step, origins, worth, own_values, plan, rng
            )
            found, doubts = zip(*map(swept.effects, teams, others))
        brought, moves, paid = zip(*found)
        for team in teams:
            strategy, reaction = _reactions(play, team, time, others[team], brought)
            kept = np.einsum("bxa,bxam->bxm", strategy, brought[team])
            worth[team] = kept + reaction - (kept + reaction).mean(axis=1, keepdims=True)
            q, v = brought[team][..., team], kept[..., team]
            if (own := paid[team]) is not None:
                q = own + rules.discount * np.einsum("bxay,by->bxa", moves[team], own_values[team])
                v = own_values[team] = (strategy * q).sum(axis=2)
            advantages.append(q - v[..., None])
        # The deviator goes on as the others did in its own episode, and not as in the sweeps.
        lands, presence = [x.lands for x in plain], [_presence(rules, c, weights) for c in counts]
        yield _Step(counts, advantages, lands, doubts, weights, presence)


def _presence(rules: OwnStateRules, counts: Ints, weights: Floats) -> Floats:
    """Where many move at once, an agent's own state tells it which kind of episode it is in."""
    there = counts.sum(axis=2) + 1e-30 if rules._thresholds.in_moves.any() else 1
    return np.broadcast_to(weights[:, None] * there, counts.shape[:2])


def _mean(values: Floats, presence: Floats) -> Floats:
    """Over the episodes. (B, X, A) -> (X, A)."""
    return (values * presence[..., None]).sum(axis=0) / presence.sum(axis=0)[:, None]


def _reactions(
    play: Play, team: int, time: int, others: Sequence[Ints], brought: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """With one agent in each state: its strategy (B, X, A), and what all others' earn (B, X, m)."""
    spreads, own, earned = [c.sum(axis=2) for c in others], [], []
    for state, unit in enumerate(np.eye(spreads[team].shape[1], dtype=np.int64)):
        everyone = [x + unit if i == team else x for i, x in enumerate(spreads)]
        strategies = play(time, everyone, [x > 0 for x in everyone])
        own.append(strategies[team][:, state])
        teams = zip(spreads, strategies, brought)
        earned.append(sum(np.einsum("bxa,bxam->bm", n[..., None] * x, e) for n, x, e in teams))
    return np.stack(own, axis=1), np.stack(earned, axis=1)


def _respond(gains: Floats, presence: Floats) -> Floats:
    """Each response takes the action that is best on its episodes. (3, B, X, A) -> (3, B, X)."""
    halves = slice(None), slice(0, None, 2), slice(1, None, 2)
    means = [_mean(own[some], presence[some]) for own, some in zip(gains, halves)]
    return np.take_along_axis(gains, np.argmax(means, axis=2)[:, None, :, None], axis=3)[..., 0]


def _interval(gains: Floats, weights: Floats) -> tuple[float, float]:
    """A response errs high on the episodes that chose it, and low on others. This covers both."""
    held_out = np.where(np.arange(len(weights)) % 2, gains[1], gains[2])
    reach = student.ppf(0.975, len(weights) - 1) / len(weights) ** 0.5

    def with_error(values: Floats) -> tuple[float, float]:
        mean = (weights * values).mean()
        return mean, reach * (weights * (values - mean)).std(ddof=1)

    (fitted, error), (held, held_error) = with_error(gains[0]), with_error(held_out)
    regret = max(fitted, 0.0)
    return regret, max(error, regret - max(held - held_error, 0.0))
