"""Large-team games whose payoffs are smooth in the action shares."""

import numpy as np

from team_symmetric_envs import TeamGame, count_vectors


def smooth_game(players, actions, seed):
    """Each of two teams' payoffs is a sum of four random waves over both teams' shares."""
    rng = np.random.default_rng(seed)
    shares = count_vectors(players, actions) / players
    payoffs = np.zeros((2, len(shares), len(shares)))
    for table in payoffs:
        for _ in range(4):
            first, second = shares @ rng.normal(0, 2, (2, actions, 1))
            table += rng.normal() * np.sin(first + second.T + rng.uniform(0, 2 * np.pi))
    return TeamGame((players, players), (actions, actions), payoffs)
