"""An env whose number of actions is a parameter."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Dial(ParallelEnv):
    """Each agent sees a number, and the team is paid for how near each turns its dial to it."""

    metadata = {"name": "dial"}

    def __init__(self, actions=5, teams=("crew",), private=True):
        self.possible_agents = [f"{team}_{k}" for team in teams for k in range(2)]
        self.sees, self.does = spaces.Box(0, 1, (1,)), spaces.Discrete(actions)
        self.rng, self.private = np.random.default_rng(), private

    def observation_space(self, agent):
        return self.sees

    def action_space(self, agent):
        return self.does

    def shown(self):
        count = len(self.possible_agents)
        self.wanted = self.rng.random((count, 1), np.float32) if self.private else [[0.7]] * count
        return dict(zip(self.possible_agents, np.float32(self.wanted)))

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents, self.time = list(self.possible_agents), 0
        return self.shown(), {agent: {} for agent in self.agents}

    def step(self, actions):
        live, self.time = self.agents, self.time + 1
        turned = np.array([actions[agent] for agent in live]) / (self.does.n - 1)
        paid, over = -float(np.abs(turned - np.ravel(self.wanted)).mean()), self.time == 8
        self.agents = [] if over else live
        ends = dict.fromkeys(live, over), dict.fromkeys(live, False)
        return self.shown(), dict.fromkeys(live, paid), *ends, {agent: {} for agent in live}
