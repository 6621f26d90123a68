"""The factored critic's loss on a state variable's next level, which is K weighted branches."""

from __future__ import annotations

import math

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled

LEAK = 0.05  # The pull on a branch that is past its variable's range.
SURPRISE, RARE = 1.0, 0.02  # What a level adds to it, if it was given less than this chance.
USUAL_LUCK, LEAST_LUCK = 1 / 6, 0.05  # The first is that of rounding a level at random.
LOG_FLOOR = 0.03


@compiled
def branch_loss(
    outputs: np.ndarray, now: np.ndarray, tops: np.ndarray, reached: np.ndarray, placed: float
) -> tuple[float, np.ndarray]:
    """The moves' part of `FactoredLearner`'s loss, and its slopes by `outputs` (B, V, 1 + 2 K).

    Those are the shared move, the logits and the offsets. `now` and `reached` (B, V) are levels.
    """
    branches, total, slopes = outputs.shape[2] // 2, 0.0, np.zeros_like(outputs)
    work = np.empty((5, branches))
    chances, free, levels, by_chance, by_level = work[0], work[1], work[2], work[3], work[4]
    for b in range(outputs.shape[0]):
        for v in range(outputs.shape[1]):
            own, y, near = outputs[b, v], reached[b, v], 0.0
            _softmax(own[1 : 1 + branches], chances)
            for k in range(branches):
                free[k] = now[b, v] + (own[0] + own[1 + branches + k])
                levels[k] = min(max(free[k], 0.0), tops[v])
                near += chances[k] * max(1 - abs(levels[k] - y), 0.0)
            score, luck = _ranked_score(chances, levels, y, by_chance, by_level)
            weight = (USUAL_LUCK + LEAST_LUCK) / (luck + LEAST_LUCK)
            by_chance *= weight
            by_level *= weight
            total += weight * score + _log_score(chances, levels, y, placed, by_chance, by_level)
            pull, mean = weight * (LEAK + SURPRISE * max(1 - near / RARE, 0.0)), 0.0
            for k in range(branches):
                mean += chances[k] * by_chance[k]
                if free[k] != levels[k]:
                    strayed = pull * chances[k] * (levels[k] != y)
                    total += strayed * abs(free[k] - levels[k])
                    by_level[k] = strayed * np.sign(free[k] - levels[k])
            for k in range(branches):
                slopes[b, v, 0] += by_level[k]
                slopes[b, v, 1 + k] = chances[k] * (by_chance[k] - mean)
                slopes[b, v, 1 + branches + k] = by_level[k]
    slopes /= len(outputs)
    return total / len(outputs), slopes


@compiled
def _softmax(logits: np.ndarray, chances: np.ndarray) -> None:
    top = logits.max()
    for k in range(len(logits)):
        chances[k] = math.exp(logits[k] - top)
    chances /= chances.sum()


@compiled
def _ranked_score(
    chances: np.ndarray, levels: np.ndarray, y: float, by_chance: np.ndarray, by_level: np.ndarray
) -> tuple[float, float]:
    """`move_loss`. It fills in the score's slopes."""
    miss = luck = 0.0
    for j in range(len(chances)):
        apart = slope = 0.0
        low = np.floor(levels[j])
        for k in range(len(chances)):
            if np.floor(levels[k]) == low:
                a, b = levels[j] - low, levels[k] - low
                apart += chances[k] * (a + b - 2 * a * b)
                slope += chances[k] * (1 - 2 * b)
            else:
                apart += chances[k] * abs(levels[j] - levels[k])
                slope += chances[k] * np.sign(levels[j] - levels[k])
        miss += chances[j] * abs(levels[j] - y)
        luck += chances[j] * apart / 2
        by_chance[j] = abs(levels[j] - y) - apart
        by_level[j] = chances[j] * (np.sign(levels[j] - y) - slope)
    return miss - luck, luck


@compiled
def _log_score(
    chances: np.ndarray,
    levels: np.ndarray,
    y: float,
    weight: float,
    by_chance: np.ndarray,
    by_level: np.ndarray,
) -> float:
    """`weight` times `log_loss`. It adds to the slopes."""
    hit = _chance_of(y, chances, levels)
    score = -math.log(hit + LOG_FLOOR)
    for k in range(len(chances)):
        low = np.floor(levels[k])
        for level, side in ((low, -1), (low + 1, 1)):
            share, chance = 1 - abs(levels[k] - level), _chance_of(level, chances, levels)
            if chance > 0:  # Each branch accounts for its own part of the level's term.
                score -= LOG_FLOOR * math.log1p(chance / LOG_FLOOR) * chances[k] * share / chance
            slope = -weight * (LOG_FLOOR + (level == y)) / (chance + LOG_FLOOR)
            by_chance[k] += slope * share
            by_level[k] += slope * chances[k] * side
    return weight * score


@compiled
def _chance_of(level: float, chances: np.ndarray, levels: np.ndarray) -> float:
    total = 0.0
    for k in range(len(chances)):
        total += chances[k] * max(1 - abs(levels[k] - level), 0.0)
    return total
