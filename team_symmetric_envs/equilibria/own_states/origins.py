"""Episodes for sweeps. Each step knows what was still left to chance, and rare turns are taken.

Where a threshold decides where many go, one outcome may be too rare for the episodes to meet. Some
are then sent that way, and weigh less.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.equilibria.own_states.episodes import NEGLECTED, Played
from team_symmetric_envs.equilibria.own_states.sweeps import Sweeps, in_jumps
from team_symmetric_envs.equilibria.sampled.draws import Stratified
from team_symmetric_envs.equilibria.sampled.sweeps import LEFT_OUT, whole_sweep
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import Moves, OwnStateRules, Play
from team_symmetric_envs.games.pivots import Cells, of_states

_BLOCK_NUMBERS = 2**22


class Origin(NamedTuple):
    """A team as it stood when the counts last mattered. Its agents have moved independently since.

    The `agents` of each group made the move `first`, and then all went by the same chain.
    """

    agents: Ints  # (B, G)
    first: Moves
    chain: Floats  # (X, X)

    @classmethod
    def after(cls, agents: Ints, first: Moves) -> Origin:
        return cls(agents.reshape(len(agents), -1), first, np.eye(first.states))

    def reach(self, some: slice) -> Floats:
        """The chance that an agent of each group is now in each state. Shape (B, G, X)."""
        return self.first.dense(some) @ self.chain

    def moved(self, strategy: Floats, moves: Moves) -> Origin:
        """By a step that is the same in every episode."""
        going = moves.dense(slice(1)).reshape(*strategy.shape[1:], -1)
        return self._replace(chain=self.chain @ np.vecmat(strategy[0], going))


def traced(
    rules: OwnStateRules, play: Play, episodes: int, rng: np.random.Generator
) -> tuple[list[tuple[Played, list[Origin]]], Floats]:
    """The steps, and the episodes' weights (B,).

    The counts matter at a step where the episodes differ in their strategies or their moves.
    """
    even, times, found = Stratified(rng), rules.times(NEGLECTED), rules._thresholds
    states, steps, weights = rules.reset(episodes, even), [], np.ones(episodes)
    origins = list(map(_start, rules.roster.team_sizes, rules.initial, [episodes] * len(states)))
    sets = [(team, cells[None]) for team, own in enumerate(found.sets) for cells in own]
    for left, time in zip(range(len(times))[::-1], times):
        strategies = _in_every_state(play, time, states)
        if watched := _differ(*strategies):
            origins = list(map(_staying, states))
        counts = [even.multinomial(n, x) for n, x in zip(states, strategies)]
        if left and found.in_moves.any():
            team, cells = sets[rng.integers(len(sets))]
            origin, sent = origins[team], rng.random(episodes) < (share := 0.5 / (len(times) - 1))
            for some in blocks(episodes, rules, team):
                sweeps = Sweeps(
                    origin.agents[some], origin.reach(some), strategies[team][some], cells
                )
                own = [c[some] for c in counts]
                weights[some] *= _divert(rules, time, team, own, sweeps, sent[some], share, rng)
        rewards, moves = rules.outcomes(np.full(episodes, time), counts)
        steps.append((Played(time, counts, strategies, rewards), origins))
        states = [m.draw(c.reshape(episodes, -1), even) for m, c in zip(moves, counts)]
        differ = _differ(*(x for move in moves for x in move[:2]))
        if watched or (differ and found.in_moves.any()):
            origins = list(map(Origin.after, counts, moves))
        elif differ:
            origins = list(map(_after_feedback, counts, strategies, moves, found.sets))
        else:
            origins = list(map(Origin.moved, origins, strategies, moves))
    return steps, weights / weights.mean()


def blocks(episodes: int, rules: OwnStateRules, team: int, points: int = 1) -> list[slice]:
    """As many episodes at a time as memory allows, with each cell tried at `points` counts."""
    cells = int(np.dot(rules.num_states, rules.roster.num_actions))
    each = whole_sweep(rules.roster.team_sizes[team]) + points * sum(rules.num_states)
    size = max(1, _BLOCK_NUMBERS // (cells * each))
    return [slice(first, first + size) for first in range(0, episodes, size)]


def _divert(
    rules: OwnStateRules,
    time: int,
    team: int,
    counts: Sequence[Ints],
    sweeps: Sweeps,
    sent: np.ndarray,
    share: float,
    rng: np.random.Generator,
) -> Floats:
    """Draws a rare outcome into the `counts` of those `sent`. Returns a factor on each weight."""
    mass, games = sweeps.mass[:, 0], np.arange(len(sent))
    line = sweeps.line(0, np.arange(mass.shape[1]), rules.roster.team_sizes[team])
    going = in_jumps(rules, time, counts, team, line)[..., rules.roster.num_teams :]
    rare = np.abs(going - going[games, None, mass.argmax(axis=1)]).max(axis=2) > 0.25
    chance = (mass * rare).sum(axis=1)
    share_sent = share * ((chance > LEFT_OUT) & (chance < share))
    sent = sent & (share_sent > 0)
    counts[team][sent] = sweeps.counts(0, draw(mass * rare + 1e-300, rng)[:, None], rng)[sent, 0]
    place = sweeps.places(counts[team][:, None]).ravel().clip(0, mass.shape[1] - 1)
    return 1 / (1 - share_sent + share_sent * rare[games, place] / chance.clip(min=LEFT_OUT))


def _after_feedback(counts: Ints, strategy: Floats, moves: Moves, sets: Cells) -> Origin:
    """Who is in a counted state is left to the last actions too, unless the counts swayed it."""
    entering = ((moves.probs * own[moves.targets, 0]).sum(axis=2) for own in sets)
    if not of_states(sets).all() or _differ(*entering):
        return Origin.after(counts, moves)
    probs, shape = moves.probs * strategy.reshape(len(counts), -1, 1), (*counts.shape[:2], -1)
    by_state = Moves(probs.reshape(shape), moves.targets.reshape(shape), moves.states)
    return Origin.after(counts.sum(axis=2), by_state)


def _in_every_state(play: Play, time: int, states: Sequence[Ints]) -> list[Floats]:
    """A policy is asked only about a state that some agent is in, so one is put there."""
    strategies = play(time, states, [x > 0 for x in states])
    if all(x.all() for x in states):
        return strategies
    filled = [np.maximum(x, 1) for x in states]
    asked = zip(states, strategies, play(time, filled, [x > 0 for x in filled]))
    return [np.where(n[..., None] > 0, own, other) for n, own, other in asked]


def _differ(*arrays: np.ndarray) -> bool:
    """By more than a network's rounding, which depends on a row's place in its batch."""
    return not all(np.allclose(x, x[:1], rtol=1e-5, atol=1e-12) for x in arrays)


def _start(players: int, initial: Floats, episodes: int) -> Origin:
    probs = np.broadcast_to(initial, (episodes, 1, len(initial)))
    first = Moves(probs, np.broadcast_to(np.arange(len(initial)), probs.shape), len(initial))
    return Origin.after(np.full(episodes, players), first)


def _staying(agents: Ints) -> Origin:
    targets = np.broadcast_to(np.arange(agents.shape[1])[:, None], (*agents.shape, 1))
    return Origin.after(agents, Moves(np.ones(targets.shape), targets, agents.shape[1]))
