"""How many episodes a marginal figure draws, and how many counts each of its sweeps stops at."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from team_symmetric_envs.equilibria.own_states.episodes import NEGLECTED
from team_symmetric_envs.equilibria.own_states.thinning import DRAWN, PIVOTS
from team_symmetric_envs.equilibria.sampled.sweeps import whole_sweep
from team_symmetric_envs.games.own_states import OwnStateRules

EPISODES = 128, 4096  # The fewest and the most.
_WORK = 2**24
FEWEST_SWEPT, _SWEPT_WORK = 32, 2**27
MOST_SETS = 16  # This many thinned sweeps are made whatever they cost.


class Sweeping(NamedTuple):
    episodes: int
    points: int
    whole: bool


def episode_work(rules: OwnStateRules) -> int:
    cells = int(np.dot(rules.num_states, rules.roster.num_actions))
    return len(rules.times(NEGLECTED)) * (cells + 16) ** 2


def plain_episodes(rules: OwnStateRules) -> int:
    return int(np.clip(_WORK // episode_work(rules), *EPISODES))


def usual_episodes(rules: OwnStateRules) -> int:
    plan = sweeping(rules)
    return min(plain_episodes(rules), plan.episodes if plan else EPISODES[1])


def sweeping(rules: OwnStateRules) -> Sweeping | None:
    """None where the rules have no jump, or so many that even thinned sweeps cost too much."""
    if not (sets := max(map(len, rules._thresholds.sets))):
        return None
    fit, whole = _SWEPT_WORK // episode_work(rules), whole_sweep(max(rules.roster.team_sizes))
    if fit // whole >= FEWEST_SWEPT and sets <= MOST_SETS:
        return Sweeping(max(fit // (whole * sets), FEWEST_SWEPT), whole, True)
    # The search for the pivots costs several times what its few points do.
    episodes = fit // (8 * (PIVOTS + DRAWN) * sets)
    if episodes < FEWEST_SWEPT and sets > MOST_SETS:
        return None
    return Sweeping(max(episodes, FEWEST_SWEPT), PIVOTS + DRAWN, False)
