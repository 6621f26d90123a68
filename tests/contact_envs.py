"""One agent on a plane, paid only when it touches something. Each env has a scripted witness."""

import numpy as np
from gymnasium import spaces

from tests.small_envs import Small
from tests.witnesses import least, length, points, toward

MOVES = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])


class Plane(Small):
    """It sees where it is, and where three things are from there."""

    possible_agents, length, terminates = ["crew_0"], 25, False
    sees, does = spaces.Box(-3, 3, (8,)), spaces.Discrete(5)

    def see(self):
        if not self.time:
            self.own, *things = self.rng.uniform(-1, 1, (4, 2))
            self.things, self.speeds = np.array(things), np.zeros((3, 2))
        return [np.append(self.own, self.things - self.own).astype(np.float32)]

    def touched(self, action, step):
        self.own = (self.own + step * MOVES[action]).clip(-1, 1)
        return length(self.things - self.own) < 0.15


class Wasps(Plane):
    """They drift toward the agent at speeds that it cannot see. A sting costs 1."""

    def pay(self, actions):
        pull = np.sign(self.own - self.things) * 0.003
        self.speeds = 0.85 * self.speeds + pull + self.rng.normal(0, 0.02, (3, 2))
        self.things = (self.things + self.speeds).clip(-1, 1)
        return -float(self.touched(actions[0], 0.08).sum())

    @staticmethod
    def witness(obs, agent):
        wasps = points(obs, 2, 3)
        return toward(-(wasps / (length(wasps)[:, None] + 0.05) ** 3).sum(axis=0) - obs[:2] ** 3)


class Berries(Plane):
    """One that is picked grows elsewhere at once, so the next observation hides the reward."""

    def pay(self, actions):
        picked = self.touched(actions[0], 0.12)
        self.things[picked] = self.rng.uniform(-1, 1, (picked.sum(), 2))
        return float(picked.sum())

    @staticmethod
    def witness(obs, agent):
        berries = points(obs, 2, 3)
        return toward(least(berries, length(berries)))
