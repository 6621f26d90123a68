"""Payoffs that are linear in the counts, solved in closed form with no table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from team_symmetric_envs.equilibria.engine import Equilibrium
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.roster import Roster


def solve_linear(team_sizes: Sequence[int], coefficients: Sequence[Sequence[Any]]) -> Equilibrium:
    """The equilibrium when team `i` gets `coefficients[i][k][a]` per player of `k` who plays `a`.

    A player's own action adds `coefficients[i][i][a]` whatever the others do, so the largest is
    dominant. Tied actions share the probability equally.
    """
    try:
        num_actions = [len(row) for row in coefficients[0]]
        square = all(len(rows) == len(coefficients) for rows in coefficients)
    except (TypeError, IndexError):
        square = False
    if not square:
        raise GameError("coefficients must be m lists of m vectors: [receiving team][acting team].")
    roster = Roster(team_sizes, num_actions)
    weights = [
        [
            checks.table(f"coefficients[{i}][{k}]", row, (num_actions[k],), f"team {k}'s actions")
            for k, row in enumerate(rows)
        ]
        for i, rows in enumerate(coefficients)
    ]
    own = [rows[i] for i, rows in enumerate(weights)]
    strategies = tuple((c == c.max()) / (c == c.max()).sum() for c in own)
    values = [
        sum(n * (c @ x) for n, c, x in zip(roster.team_sizes, rows, strategies)) for rows in weights
    ]
    regret = max(float(x @ (c.max() - c)) for c, x in zip(own, strategies))
    return Equilibrium(strategies, np.array(values), regret, "closed form")
