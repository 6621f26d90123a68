"""Where a batch of outcomes leads, as a sparse matrix over the next states."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.rules import Outcomes


def mean_moves(outcomes: Outcomes, sizes: tuple[int, ...], draws: int) -> sparse.csr_array:
    """The next state's mean distribution, over each run of `draws` games. Shape (B / draws, S)."""
    rows = _mean_rows(outcomes.probs, outcomes.levels, outcomes.starts, np.array(sizes), draws)
    return sparse.csr_array(rows, shape=(len(rows[2]) - 1, int(np.prod(sizes))))


@compiled
def _mean_rows(
    probs: Floats, levels: Floats, starts: Ints, sizes: Ints, draws: int
) -> tuple[Floats, Ints, Ints]:
    rows, states = probs.shape[1] // draws, sizes.prod()
    most = np.minimum(2.0 * np.diff(starts), sizes).prod()
    data = np.empty(rows * int(min(most * draws, states)))
    columns, ends = np.empty(len(data), np.int64), np.zeros(rows + 1, np.int64)
    total, row_of = np.zeros(states), np.full(states, -1)
    reached, weights = np.empty(states, np.int64), np.empty(states)
    own, own_weights = np.empty(2 * len(probs), np.int64), np.empty(2 * len(probs))
    filled = 0
    for row in range(rows):
        for game in range(row * draws, (row + 1) * draws):
            reached[0], weights[0], found = 0, 1.0, 1
            for v in range(len(sizes)):
                kinds = 0
                for k in range(starts[v], starts[v + 1]):
                    low = int(levels[k, game])
                    up = levels[k, game] - low
                    for level, share in ((low, 1 - up), (low + 1, up)):
                        weight = probs[k, game] * share
                        if weight > 0:
                            at = 0
                            while at < kinds and own[at] != level:
                                at += 1
                            if at == kinds:
                                own[at], own_weights[at], kinds = level, 0.0, kinds + 1
                            own_weights[at] += weight
                for at in range(kinds - 1, -1, -1):  # Downward, as block 0 overwrites its source.
                    for j in range(found):
                        reached[at * found + j] = reached[j] * sizes[v] + own[at]
                        weights[at * found + j] = weights[j] * own_weights[at]
                found *= kinds
            for j in range(found):
                state = reached[j]
                if row_of[state] != row:
                    row_of[state], total[state], columns[filled] = row, 0.0, state
                    filled += 1
                total[state] += weights[j]
        for j in range(ends[row], filled):
            data[j] = total[columns[j]] / draws
        ends[row + 1] = filled
    return data[:filled].copy(), columns[:filled].copy(), ends
