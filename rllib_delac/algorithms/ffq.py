"""FFQ: Littman, "Friend-or-foe Q-learning in general-sum games" (2001).

Each team maximises jointly while all others minimise. That joint choice is a lottery over the
team's count vectors. Teammates cannot correlate, so each plays the lottery's mean action shares.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rllib_delac.algorithms.nashq import NashQConfig, QCritic
from rllib_delac.critics.counts.modules import MAX_TABLE_OUTPUTS
from rllib_delac.critics.solutions import Shape, Solutions
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.rllib.settings import Setting
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.games.counts import count_vectors


def maximin(sizes: Shape, num_actions: Shape, tables: np.ndarray, near: object = None) -> Solutions:
    """Each team's best guarantee in each of U games (U, m, C_1, ..., C_m)."""
    games, matrices, lotteries, mixed = len(tables), [], [], []
    for team in range(len(sizes)):
        own = np.moveaxis(tables[:, team], 1 + team, 1)
        matrix = own.reshape(games, own.shape[1], -1)
        floors = matrix.min(axis=2)
        matrices.append(matrix)
        lotteries.append(np.eye(matrix.shape[1])[floors.argmax(axis=1)])
        # With a saddle point, the safest count vector is the answer already.
        mixed.append(np.flatnonzero(floors.max(axis=1) < matrix.max(axis=1).min(axis=1)))
    solved = np.ones(games, dtype=bool)
    if any(map(len, mixed)):
        optimal = _linear_program([matrix[rows] for matrix, rows in zip(matrices, mixed)])
        for team, rows in enumerate(mixed):
            if optimal is None:
                solved[rows] = False
            else:
                lotteries[team][rows] = optimal[team]
    values = [
        np.einsum("uc,uco->uo", p, matrix).min(axis=1) for p, matrix in zip(lotteries, matrices)
    ]
    shares = tuple(p @ count_vectors(n, a) / n for p, n, a in zip(lotteries, sizes, num_actions))
    return Solutions(shares, np.stack(values, axis=1), solved)


def _linear_program(stacks: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The maximin lotteries of stacks of matrices, from one call of HiGHS.

    With payoffs scaled to [1, 2], minimise the sum of y subject to y @ matrix >= 1 and y >= 0.
    """
    data, columns, lengths, width = [], [], [], 0
    for stack in stacks:
        games, own, other = stack.shape
        above = stack - stack.min(axis=(1, 2), keepdims=True)
        data.append((1 + above / above.max(axis=(1, 2), keepdims=True)).swapaxes(1, 2).ravel())
        columns.append(width + np.arange(games * own).reshape(games, own).repeat(other, 0).ravel())
        lengths += [own] * (games * other)
        width += games * own
    rows = (np.concatenate(data), np.concatenate(columns), np.cumsum([0, *lengths]))
    constraint = LinearConstraint(sparse.csr_array(rows, shape=(len(lengths), width)), lb=1)
    result = milp(
        np.ones(width), constraints=constraint, bounds=Bounds(0), options={"presolve": False}
    )
    if not result.success:
        return None
    parts = np.split(result.x.clip(min=0), np.cumsum([s.shape[0] * s.shape[1] for s in stacks]))
    weights = [part.reshape(stack.shape[:2]) for part, stack in zip(parts, stacks)]
    return [y / y.sum(axis=1, keepdims=True) for y in weights]


class MaximinCritic(QCritic):
    concept = staticmethod(maximin)


class FFQConfig(NashQConfig):
    # The smooth critic's small game keeps equilibria, but not what a team can do jointly.
    CRITICS = dict.fromkeys(("table", "counts"), MaximinCritic)
    SETTINGS = {**NashQConfig.SETTINGS, "critic": Setting("table")}

    @classmethod
    def unsupported(cls, spec: EnvSpec) -> str | None:
        large = spec.roster.num_cells * spec.roster.num_teams > MAX_TABLE_OUTPUTS
        limit = f"its linear programs are past the size limit of {MAX_TABLE_OUTPUTS:,} payoffs"
        return super().unsupported(spec) or (limit if large else None)


class FFQ(TeamAlgorithm):
    CONFIG = FFQConfig
