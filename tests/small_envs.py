"""Tiny envs of each kind that the field has, whose best play is known."""

import threading

import numpy as np
from gymnasium import Env, spaces
from pettingzoo import ParallelEnv
from ray.rllib.env.multi_agent_env import MultiAgentEnv

ONE, TWO = spaces.Discrete(1), spaces.Discrete(2)


class Small(ParallelEnv):
    """Two teammates and one payoff. Subclasses say what is seen and paid."""

    metadata, possible_agents = {"name": "small"}, ["crew_0", "crew_1"]
    sees, does, length, terminates = ONE, TWO, 1, True

    def __init__(self, **attributes):
        self.rng = np.random.default_rng()
        vars(self).update(attributes)

    def observation_space(self, agent):
        return self.sees

    def action_space(self, agent):
        return self.does

    def see(self):
        return [0, 0]

    def pay(self, actions):
        return float(sum(actions))

    def shown(self):
        self.seen = self.see()
        return dict(zip(self.possible_agents, self.seen))

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents, self.time = list(self.possible_agents), 0
        return self.shown(), {agent: {} for agent in self.agents}

    def step(self, actions):
        live, self.time = self.agents, self.time + 1
        assert all(self.does.contains(actions[agent]) for agent in live), actions
        paid, over = self.pay([actions[agent] for agent in live]), self.time == self.length
        self.agents = [] if over else live
        ends = (dict.fromkeys(live, over and self.terminates == kind) for kind in (True, False))
        return self.shown(), dict.fromkeys(live, paid), *ends, {agent: {} for agent in live}


class Aim(Small):
    """Each agent loses its squared distance from `target`."""

    does, target = spaces.Box(np.float32([-2, 0]), np.float32([2, 8])), np.array([1, 2])

    def pay(self, actions):
        return -float(np.mean(np.square(np.array(actions) - self.target)))


class Sign(Small):
    """Each agent sees a number, and the team is paid for the share who name its sign."""

    sees, length, terminates, scale, offset = spaces.Box(-1, 1, (1,)), 3, False, 1, 0

    def see(self):
        return np.float32(self.rng.choice([-1, 1], (2, 1)) * self.rng.uniform(0.3, 1, (2, 1)))

    def pay(self, actions):
        return self.offset + self.scale * float(np.mean(actions == (self.seen[:, 0] > 0)))


class Savings(Small):
    """Action 0 pays 0.3 at once, and action 1 pays 1 when the episode terminates."""

    sees, length = spaces.Box(-9, 9, (2,)), 80

    def see(self):
        self.stock = self.stock if self.time else 0
        return np.float32([[self.stock / 80, self.rng.normal()]] * 2)

    def pay(self, actions):
        self.stock += np.mean(actions)
        return 0.3 * (1 - np.mean(actions)) + self.stock * (self.time == self.length)


class Recall(Small):
    """The team is paid for naming the colour of the first step. `state()` shows only the time."""

    sees, state_space, length = spaces.Box(0, 1, (2,)), spaces.Box(0, 2, (1,)), 2

    def see(self):
        self.colour = self.colour if self.time else self.rng.integers(2)
        return np.float32([[self.colour, self.time > 0]] * 2)

    def state(self):
        return np.float32([self.time])

    def pay(self, actions):
        return (self.time == 2) * float(np.mean(np.equal(actions, self.colour)))


class Siege(Small):
    """Its `state()` grows shorter with every step."""

    length = 3

    def state(self):
        return np.zeros(4 - self.time, np.float32)


class Lamps(Small):
    """Each agent sees a frame whose left or right half is lit, and should say which."""

    sees = spaces.Box(0, 255, (120, 160, 3), np.uint8)

    def see(self):
        self.sides, frames = self.rng.integers(2, size=2), np.zeros((2, 120, 2, 80, 3), np.uint8)
        frames[[0, 1], :, self.sides] = 200
        return frames.reshape(2, 120, 160, 3)

    def pay(self, actions):
        return float(np.mean(actions == self.sides))


class Road(Small):
    """All copies drain one road of four cars, so an episode that runs alone pays 4."""

    cars, length = 0, 4

    def see(self):
        Road.cars = Road.cars if self.time else 4
        return [0, 0]

    def pay(self, actions):
        Road.cars -= 1
        return float(Road.cars >= 0)


class OwnLuck(Small):
    """It ignores the seed given to `reset`, and every copy draws the same noise."""

    def __init__(self):
        super().__init__(noise=np.random.default_rng(0))

    def pay(self, actions):
        return self.noise.normal()


def locked():
    """A class that cannot be pickled."""
    lock = threading.Lock()

    class Locked(Small):
        def pay(self, actions):
            with lock:
                return float(sum(actions))

    return Locked


class Investor(Small):
    """`agents` lists only the mover. The first takes 1, or invests and gets 5 after the second."""

    possible_agents, sees = ["first_0", "second_0"], spaces.Discrete(3)

    def reset(self, seed=None, options=None):
        self.agents = ["first_0"]
        return {"first_0": 0}, {"first_0": {}}

    def step(self, actions):
        assert list(actions) == self.agents
        both, over = self.possible_agents, "second_0" in actions
        self.invested = self.invested if over else actions["first_0"]
        paid = {"first_0": 5.0 * self.invested if over else 1.0 - self.invested, "second_0": 0.0}
        self.agents = [] if over else ["second_0"]
        flags = dict.fromkeys(both, over), dict.fromkeys(both, False)
        return dict.fromkeys(both, 1 + self.invested), paid, *flags, {}


class OneScore(Env):
    """A Gymnasium env that gives its two agents one scalar reward."""

    observation_space, action_space = spaces.Tuple([ONE, ONE]), spaces.Tuple([TWO, TWO])

    def reset(self, seed=None, options=None):
        return (0, 0), {}

    def step(self, actions):
        return (0, 0), float(sum(actions)), True, False, {}


class Indexed(MultiAgentEnv):
    """An RLlib env that notes the indices of each copy that is stepped."""

    stepped = set()

    def __init__(self, config):
        super().__init__()
        self.index, self.paid = (config.worker_index, config.vector_index), config["paid"]
        self.agents = self.possible_agents = ["crew_0", "crew_1"]
        self.observation_spaces = dict.fromkeys(self.agents, ONE)
        self.action_spaces = dict.fromkeys(self.agents, TWO)

    def reset(self, *, seed=None, options=None):
        return dict.fromkeys(self.agents, 0), {}

    def step(self, actions):
        self.stepped.add(self.index)
        paid = dict.fromkeys(self.agents, self.paid + 10.0 * self.index[0])
        return dict.fromkeys(self.agents, 0), paid, {"__all__": True}, {"__all__": False}, {}
