"""Scripted policies on real envs, and scripted deviations whose gains are a floor under regret.

Each rule takes observations (..., d), and gives probabilities (..., A).
"""

import numpy as np


def toward(gap, noise=0.0):
    """MPE's move along the longer side of `gap` (..., 2)."""
    x, y = gap[..., 0], gap[..., 1]
    move = np.where(abs(x) > abs(y), 1 + (x > 0), 3 + (y > 0)) * (abs(gap).max(axis=-1) > 0.03)
    return noise / 5 + (1 - noise) * np.eye(5)[move]


def points(obs, start, count):
    return obs[..., start : start + 2 * count].reshape(*obs.shape[:-1], count, 2)


def least(places, costs):
    return np.take_along_axis(places, costs.argmin(axis=-1)[..., None, None], axis=-2)[..., 0, :]


def length(vectors):
    return np.linalg.norm(vectors, axis=-1)


def nearest_landmark(obs):
    marks = points(obs, 4, 3)
    return toward(least(marks, length(marks)) - 0.35 * obs[..., :2], 0.1)


def lonely_landmark(obs):
    """To the one that is furthest from both teammates."""
    marks, mates = points(obs, 4, 3), points(obs, 10, 2)
    gaps = length(marks[..., None, :] - mates[..., None, :, :]).min(axis=-1)
    return toward(least(marks, -gaps) - 0.35 * obs[..., :2])


def chase_or_flee(obs):
    """Chasers head for the prey, and it runs from the nearest, with half their moves at random."""
    if obs.shape[-1] == 16:
        return toward(obs[..., 12:14], 0.5)
    chasers = points(obs, 8, 3)
    return toward(-least(chasers, length(chasers)) - obs[..., 2:4] ** 3, 0.5)


def intercept_or_dodge(obs):
    """A chaser aims where the prey will be. The prey is repelled by all of them and by the edge."""
    if obs.shape[-1] == 16:
        return toward(obs[..., 12:14] + 0.3 * (obs[..., 14:16] - obs[..., :2]))
    chasers, ahead = points(obs, 8, 3), obs[..., 2:4] + 0.3 * obs[..., :2]
    push = -(chasers / (length(chasers)[..., None] + 0.05) ** 3).sum(axis=-2)
    return toward(push - 40 * np.sign(ahead) * (abs(ahead) - 0.7).clip(min=0))


def _forage(obs, chooser, noise):
    """Walks to the food that is nearest to the agent at `chooser`, and loads it."""
    foods, me = obs[:6].reshape(2, 3), obs[6:8]
    distances = np.where(foods[:, 2] > 0, abs(foods[:, :2] - obs[chooser:][:2]).sum(axis=1), np.inf)
    food, taken = foods[distances.argmin(), :2], [*foods[:, :2].tolist(), obs[9:11].tolist()]
    reached = me + np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
    blocked = [spot in taken or not 0 <= min(spot) <= max(spot) < 8 for spot in reached.tolist()]
    costs = abs(reached - food).sum(axis=1) + 99 * np.array([True, *blocked[1:]])
    action = 5 if abs(me - food).sum() == 1 else costs.argmin()
    return noise / 6 + (1 - noise) * np.eye(6)[action]


def own_food(obs):
    return _forage(obs, 6, 0.3)


def teammates_food(obs):
    return _forage(obs, 9, 0.0)
