"""The pooled critic's mean over a team's agents."""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled


@compiled
def pool_codes(codes: np.ndarray, index: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each action's sum of `codes` (D, H) and a 1, over rows (B, R) with `shares` (B, R, A).

    Shape (B, A, H + 1).
    """
    (steps, rows, actions), width = shares.shape, codes.shape[1]
    pooled = np.zeros((steps, actions, width + 1), np.float32)
    for b in range(steps):
        for r in range(rows):
            for a in range(actions):
                if shares[b, r, a]:
                    share, code, total = (
                        np.float32(shares[b, r, a]),
                        codes[index[b, r]],
                        pooled[b, a],
                    )
                    for h in range(width):
                        total[h] += share * code[h]
                    total[width] += share
    return pooled


@compiled
def unpool_slopes(
    slopes: np.ndarray, index: np.ndarray, shares: np.ndarray, codes: int
) -> np.ndarray:
    """Slopes by the result of `pool_codes` -> by its `codes` rows."""
    (steps, rows, actions), width = shares.shape, slopes.shape[2] - 1
    earlier = np.zeros((codes, width), np.float32)
    for b in range(steps):
        for r in range(rows):
            for a in range(actions):
                if shares[b, r, a]:
                    share, total, slope = (
                        np.float32(shares[b, r, a]),
                        earlier[index[b, r]],
                        slopes[b, a],
                    )
                    for h in range(width):
                        total[h] += share * slope[h]
    return earlier
