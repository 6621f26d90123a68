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

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.equilibria.own_states.sweeps import teammates
from team_symmetric_envs.equilibria.sampled.draws import Stratified
from team_symmetric_envs.equilibria.sampled.sweeps import LEFT_OUT, whole_sweep
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import OwnStateRules, Play

EPISODES = 128, 4096  # The fewest and the most.
_WORK = 2**24
FEWEST_SWEPT, _SWEPT_WORK = 32, 2**27
NEGLECTED = 1e-3  # An endless game is followed until the discount has fallen to this.
_BLOCK_NUMBERS = 2**20


def episode_work(rules: OwnStateRules) -> int:
    cells = int(np.dot(rules.num_states, rules.roster.num_actions))
    return len(rules.times(NEGLECTED)) * (cells + 16) ** 2


def plain_episodes(rules: OwnStateRules) -> int:
    return int(np.clip(_WORK // episode_work(rules), *EPISODES))


def usual_episodes(rules: OwnStateRules) -> int:
    return min(plain_episodes(rules), _swept_episodes(rules) or EPISODES[1])


def is_swept(rules: OwnStateRules) -> bool:
    """Whether rewards are summed over teammates' counts, which meets every pivotal one."""
    return _swept_episodes(rules) > 0


def _swept_episodes(rules: OwnStateRules) -> int:
    """It is 0 where sweeps would miss a jump, or cost too much."""
    fit = _SWEPT_WORK // (episode_work(rules) * whole_sweep(max(rules.roster.team_sizes)))
    if fit < FEWEST_SWEPT or not rules._counted:
        return 0
    return max(fit // max(len(own.states or own.actions) for own in rules._counted), FEWEST_SWEPT)


def marginal_regret(
    rules: OwnStateRules, play: Play, rng: np.random.Generator, episodes: int
) -> tuple[Floats, Floats]:
    """Each team's regret, and half its 95% interval. The deviator sees its state and the time."""
    # For three responses: one chosen on all episodes, and one on each half of them.
    gains = [np.zeros((3, episodes, x)) for x in rules.num_states]
    for step in _steps_back(rules, play, rng, episodes):
        for team, (advantages, moves) in enumerate(zip(step.advantages, step.moves)):
            later = rules.discount * np.einsum("bxay,kby->kbxa", moves, gains[team])
            gains[team] = _respond(advantages + later)
    regret, error = np.array([_interval(g @ x) for g, x in zip(gains, rules.initial)]).T
    if is_swept(rules):
        return regret, error + LEFT_OUT * rules._reward_jumps * len(rules.times(NEGLECTED))
    # The rule of three, for a pivotal step that no episode met, or too few for Student's t.
    return regret, error + 3 * rules._reward_jumps / episodes


def mean_advantages(
    rules: OwnStateRules, play: Play, rng: np.random.Generator, episodes: int
) -> list[Floats]:
    """What one agent gains from each action, at each time and own state. Shapes (T, X_i, A_i).

    An endless game has one time, in which each step counts by its discounted visits.
    """
    steps = list(_steps_back(rules, play, rng, episodes))[::-1]
    means = [np.mean(team, axis=1) for team in zip(*(step.advantages for step in steps))]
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


def _steps_back(
    rules: OwnStateRules, play: Play, rng: np.random.Generator, episodes: int
) -> Iterator[_Step]:
    teams = range(rules.roster.num_teams)
    worth = [np.zeros((episodes, x, len(teams))) for x in rules.num_states]
    own_values = [np.zeros((episodes, x)) for x in rules.num_states]
    swept = is_swept(rules)
    # The chance to be pivotal swings with the states' counts, which sweeps leave to the draws.
    played = _episodes(rules, play, Stratified(rng) if swept else rng, episodes)
    for time, counts, strategies in reversed(played):
        others, advantages = [_without_one(counts, team, rng) for team in teams], []
        found = (
            _swept_effects(rules, i, time, others[i], worth, strategies[i], rng)
            if swept
            else _effects(rules, i, time, others[i], worth)
            for i in teams
        )
        effects, moves, paid = zip(*found)
        for team in teams:
            strategy, reaction = _reactions(play, team, time, others[team], effects)
            kept = np.einsum("bxa,bxam->bxm", strategy, effects[team])
            worth[team] = kept + reaction - (kept + reaction).mean(axis=1, keepdims=True)
            q, v = effects[team][..., team], kept[..., team]
            if (own := paid[team]) is not None:
                q = own + rules.discount * np.einsum("bxay,by->bxa", moves[team], own_values[team])
                v = own_values[team] = (strategy * q).sum(axis=2)
            advantages.append(q - v[..., None])
        yield _Step(counts, advantages, moves)


def _episodes(
    rules: OwnStateRules, play: Play, rng: np.random.Generator, episodes: int
) -> list[tuple[int, list[Ints], list[Floats]]]:
    """Each step's time, counts and strategies (B, X_i, A_i)."""
    states, steps = rules.reset(episodes, rng), []
    for time in rules.times(NEGLECTED):
        strategies = play(time, states, [x > 0 for x in states])
        counts = [rng.multinomial(n, x) for n, x in zip(states, strategies)]
        steps.append((time, counts, strategies))
        _, states = rules.step(np.full(episodes, time), counts, rng)
    return steps


def _without_one(counts: Sequence[Ints], team: int, rng: np.random.Generator) -> list[Ints]:
    own = counts[team].reshape(len(counts[team]), -1).copy()
    own[np.arange(len(own)), draw(own.astype(float), rng)] -= 1
    return [own.reshape(c.shape) if i == team else c for i, c in enumerate(counts)]


def _effects(
    rules: OwnStateRules, team: int, time: int, others: Sequence[Ints], worth: Sequence[Floats]
) -> tuple[Floats, Floats, Floats | None]:
    """What one agent in each cell does for each team (B, X, A, m), and its move (B, X, A, X).

    Last come its own rewards (B, X, A), if it has such.
    """
    episodes, states, actions = others[team].shape
    cells, parts, paid = states * actions, [], []
    block = max(1, _BLOCK_NUMBERS // sum(c[0].size for c in others))
    for first in range(0, episodes * cells, block):
        game, cell = np.divmod(np.arange(first, min(first + block, episodes * cells)), cells)
        counts = [c[game] for c in others]
        counts[team][np.arange(len(game)), *np.divmod(cell, actions)] += 1
        effect, moves = rules.outcomes(np.full(len(game), time), counts)
        shared = any(move.paid is None for move in moves)  # Only such a team reads the worth.
        for move, played, values in zip(moves, counts, worth) if shared else ():
            arriving = move.expected(played.reshape(len(game), -1))
            effect += rules.discount * np.einsum("bx,bxm->bm", arriving, values[game])
        parts.append((effect, moves[team].of(cell)))
        if (own := moves[team].paid) is not None:
            paid.append(own[np.arange(len(game)), cell])
    total, lands = (np.concatenate(x).reshape(episodes, states, actions, -1) for x in zip(*parts))
    own = np.concatenate(paid).reshape(others[team].shape) if paid else None
    return total - total.mean(axis=(1, 2), keepdims=True), lands, own


def _swept_effects(
    rules: OwnStateRules,
    team: int,
    time: int,
    others: Sequence[Ints],
    worth: Sequence[Floats],
    strategy: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats | None]:
    """As `_effects`, with this step's rewards averaged over what the teammates may play."""
    total, lands, _ = _effects(rules, team, time, others, worth)
    later = total - _effects(rules, team, time, others, ())[0]
    actions, states = rules._counted[team]

    def sweep(state: int | None) -> list[Floats]:
        mates, weights = teammates(others[team].sum(axis=2), strategy, actions, state, rng)
        many = [c.repeat(weights.shape[1], axis=0) for c in others]
        many[team] = mates.reshape(many[team].shape)
        found = (x for x in _effects(rules, team, time, many, ())[::2] if x is not None)
        by_point = (x.reshape(*weights.shape, *x.shape[1:]) for x in found)
        return [np.einsum("bk,bk...->b...", weights, x) for x in by_point]

    def joined(*sweeps: Floats) -> Floats:
        """Each state's own sweep says what its counted action earns over the one before it."""
        result, counted = np.mean(sweeps, axis=0), actions[0]
        for x, one in zip(states, sweeps):
            result[:, x, counted] = result[:, x, counted - 1] + one[:, x, counted]
            result[:, x, counted] -= one[:, x, counted - 1]
        return result

    rewards, *own = map(joined, *(sweep(state) for state in states or [None]))
    return rewards + later, lands, own[0] if own else None


def _reactions(
    play: Play, team: int, time: int, others: Sequence[Ints], effects: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """With one agent in each state: its strategy (B, X, A), and what all others' earn (B, X, m)."""
    spreads, own, earned = [c.sum(axis=2) for c in others], [], []
    for state, unit in enumerate(np.eye(spreads[team].shape[1], dtype=np.int64)):
        everyone = [x + unit if i == team else x for i, x in enumerate(spreads)]
        strategies = play(time, everyone, [x > 0 for x in everyone])
        own.append(strategies[team][:, state])
        teams = zip(spreads, strategies, effects)
        earned.append(sum(np.einsum("bxa,bxam->bm", n[..., None] * x, e) for n, x, e in teams))
    return np.stack(own, axis=1), np.stack(earned, axis=1)


def _respond(gains: Floats) -> Floats:
    """Each response takes the action that is best on its episodes. (3, B, X, A) -> (3, B, X)."""
    means = gains[0].mean(axis=0), gains[1, ::2].mean(axis=0), gains[2, 1::2].mean(axis=0)
    return np.take_along_axis(gains, np.argmax(means, axis=2)[:, None, :, None], axis=3)[..., 0]


def _interval(gains: Floats) -> tuple[float, float]:
    """A response errs high on the episodes that chose it, and low on others. This covers both."""
    fitted, held_out = gains[0], np.concatenate([gains[1, 1::2], gains[2, ::2]])
    reach = student.ppf(0.975, len(fitted) - 1) / len(fitted) ** 0.5
    regret = max(fitted.mean(), 0.0)
    lowest = max(held_out.mean() - reach * held_out.std(ddof=1), 0.0)
    return regret, max(reach * fitted.std(ddof=1), regret - lowest)
