"""Episodes by counts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import OwnStateRules, Play

NEGLECTED = 1e-3  # An endless game is followed until the discount has fallen to this.


class Played(NamedTuple):
    """One time of B episodes."""

    time: int
    counts: list[Ints]  # (B, X_i, A_i)
    strategies: list[Floats]  # (B, X_i, A_i)
    rewards: Floats  # (B, m)


def played(
    rules: OwnStateRules,
    play: Play,
    times: Sequence[int],
    states: Sequence[Ints],
    rng: np.random.Generator,
) -> Iterator[Played]:
    """From these agents in each state (B, X_i)."""
    for time in times:
        strategies = play(time, states, [x > 0 for x in states])
        counts = [rng.multinomial(n, x) for n, x in zip(states, strategies)]
        rewards, states = rules.step(np.full(len(states[0]), time), counts, rng)
        yield Played(time, counts, strategies, rewards)
