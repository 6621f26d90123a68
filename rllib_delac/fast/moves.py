"""The factored critic's loss on a state variable's next level, which is K weighted branches."""

from __future__ import annotations

import math

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled

LEAK = 0.05  # The pull on a branch that is past its variable's range.
SURPRISE, RARE = 1.0, 0.02  # What a level adds to it, if it was given less than this probability.
USUAL_NOISE, LEAST_NOISE = 1 / 6, 0.05  # The first is that of rounding a level at random.
LOG_FLOOR = 0.03


@compiled
def branch_loss(
    outputs: np.ndarray, now: np.ndarray, tops: np.ndarray, reached: np.ndarray, placed: float
) -> tuple[float, np.ndarray]:
    """The moves' part of `FactoredCritic`'s loss, and its gradients by `outputs` (B, V, 1 + 2 K).

    Those are the shared move, the logits and the offsets. `now` and `reached` (B, V) are levels.
    """
    branches, total, grads = outputs.shape[2] // 2, 0.0, np.zeros_like(outputs)
    work = np.empty((5, branches))
    probs, free, levels, by_prob, by_level = work[0], work[1], work[2], work[3], work[4]
    for b in range(outputs.shape[0]):
        for v in range(outputs.shape[1]):
            own, y, near = outputs[b, v], reached[b, v], 0.0
            _softmax(own[1 : 1 + branches], probs)
            for k in range(branches):
                free[k] = now[b, v] + (own[0] + own[1 + branches + k])
                levels[k] = min(max(free[k], 0.0), tops[v])
                near += probs[k] * max(1 - abs(levels[k] - y), 0.0)
            score, noise = _ranked_score(probs, levels, y, by_prob, by_level)
            weight = (USUAL_NOISE + LEAST_NOISE) / (noise + LEAST_NOISE)
            by_prob *= weight
            by_level *= weight
            total += weight * score + _log_score(probs, levels, y, placed, by_prob, by_level)
            pull, mean = weight * (LEAK + SURPRISE * max(1 - near / RARE, 0.0)), 0.0
            for k in range(branches):
                mean += probs[k] * by_prob[k]
                if free[k] != levels[k]:
                    beyond = pull * probs[k] * (levels[k] != y)
                    total += beyond * abs(free[k] - levels[k])
                    by_level[k] = beyond * np.sign(free[k] - levels[k])
            for k in range(branches):
                grads[b, v, 0] += by_level[k]
                grads[b, v, 1 + k] = probs[k] * (by_prob[k] - mean)
                grads[b, v, 1 + branches + k] = by_level[k]
    grads /= len(outputs)
    return total / len(outputs), grads


@compiled
def _softmax(logits: np.ndarray, probs: np.ndarray) -> None:
    top = logits.max()
    for k in range(len(logits)):
        probs[k] = math.exp(logits[k] - top)
    probs /= probs.sum()


@compiled
def _ranked_score(
    probs: np.ndarray, levels: np.ndarray, y: float, by_prob: np.ndarray, by_level: np.ndarray
) -> tuple[float, float]:
    """`move_loss`. It fills in the score's gradients."""
    miss = noise = 0.0
    for j in range(len(probs)):
        apart = grad = 0.0
        low = np.floor(levels[j])
        for k in range(len(probs)):
            if np.floor(levels[k]) == low:
                a, b = levels[j] - low, levels[k] - low
                apart += probs[k] * (a + b - 2 * a * b)
                grad += probs[k] * (1 - 2 * b)
            else:
                apart += probs[k] * abs(levels[j] - levels[k])
                grad += probs[k] * np.sign(levels[j] - levels[k])
        miss += probs[j] * abs(levels[j] - y)
        noise += probs[j] * apart / 2
        by_prob[j] = abs(levels[j] - y) - apart
        by_level[j] = probs[j] * (np.sign(levels[j] - y) - grad)
    return miss - noise, noise


@compiled
def _log_score(
    probs: np.ndarray,
    levels: np.ndarray,
    y: float,
    weight: float,
    by_prob: np.ndarray,
    by_level: np.ndarray,
) -> float:
    """`weight` times `log_loss`. It adds to the gradients."""
    hit = _prob_of(y, probs, levels)
    score = -math.log(hit + LOG_FLOOR)
    for k in range(len(probs)):
        low = np.floor(levels[k])
        for level, side in ((low, -1), (low + 1, 1)):
            share, prob = 1 - abs(levels[k] - level), _prob_of(level, probs, levels)
            if prob > 0:  # Each branch accounts for its own part of the level's term.
                score -= LOG_FLOOR * math.log1p(prob / LOG_FLOOR) * probs[k] * share / prob
            grad = -weight * (LOG_FLOOR + (level == y)) / (prob + LOG_FLOOR)
            by_prob[k] += grad * share
            by_level[k] += grad * probs[k] * side
    return weight * score


@compiled
def _prob_of(level: float, probs: np.ndarray, levels: np.ndarray) -> float:
    total = 0.0
    for k in range(len(probs)):
        total += probs[k] * max(1 - abs(levels[k] - level), 0.0)
    return total
