"""ParallelEnvs written from scratch, with none of the project's base classes."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

OFF_CENTRE = np.array([[10.0, 0, 3], [10, 4, 4], [2, 0, 0]])
OFF_CENTRE_EQUILIBRIUM = [
    [0.6968189042908255, 0.3031810957091745],
    [0.16129267102092693, 0.8387073289790731],
]


class HandWritten(ParallelEnv):
    """One step of a 2v2 zero-sum game, with no `state()`."""

    metadata = {"name": "hand_written"}
    render_mode = None
    num_actions = 2

    def __init__(self):
        self.teams = {"left": ["ann", "bo"], "right": ["cy", "di"]}
        self.possible_agents = ["ann", "cy", "bo", "di"]
        self.rng = np.random.default_rng()

    def observation_space(self, agent):
        return spaces.Box(-1, 1, (1,), np.float32)

    def action_space(self, agent):
        return spaces.Discrete(self.num_actions)

    def observe(self, agent):
        return np.ones(1, np.float32)

    def pay(self, actions):
        left = OFF_CENTRE[actions["ann"] + actions["bo"], actions["cy"] + actions["di"]]
        return {"ann": left, "bo": left, "cy": -left, "di": -left}

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        self.context = self.rng.uniform(-1, 1)
        return {a: self.observe(a) for a in self.agents}, {a: {} for a in self.agents}

    def step(self, actions):
        agents, self.agents = self.agents, []
        seen, infos = {a: self.observe(a) for a in agents}, {a: {} for a in agents}
        ends = dict.fromkeys(agents, True), dict.fromkeys(agents, False)
        return seen, self.pay(actions), *ends, infos


class Contextual(HandWritten):
    """No two states repeat. Action 1 is dominant for left if the context is positive, else 0."""

    def observe(self, agent):
        return np.array([self.context], np.float32)

    def pay(self, actions):
        left = self.context * (actions["ann"] + actions["bo"])
        right = -self.context * (actions["cy"] + actions["di"])
        return {"ann": left, "bo": left, "cy": right, "di": right}


class Masked(HandWritten):
    """Each action pays its number. Action 2 is forbidden when the context is negative."""

    num_actions = 3

    def observation_space(self, agent):
        mask = spaces.MultiBinary(3)
        return spaces.Dict({"observation": spaces.Discrete(1), "action_mask": mask})

    def observe(self, agent):
        return {"observation": 0, "action_mask": np.array([1, 1, self.context > 0], np.int8)}

    def pay(self, actions):
        assert self.context > 0 or 2 not in actions.values(), "a forbidden action was played"
        totals = {name: float(sum(actions[a] for a in team)) for name, team in self.teams.items()}
        return {agent: totals[name] for name, team in self.teams.items() for agent in team}


class Captain(HandWritten):
    """Payoffs are common, but only one teammate's action counts."""

    def pay(self, actions):
        left = float(actions["ann"])
        return {"ann": left, "bo": left, "cy": -left, "di": -left}


class Selfish(HandWritten):
    def pay(self, actions):
        return {agent: float(action) for agent, action in actions.items()}


class Noisy(HandWritten):
    """Symmetric on average only: under one seed, each seat has its own luck."""

    def pay(self, actions):
        left = float(sum(actions[a] * self.rng.random() for a in self.teams["left"]))
        return {"ann": left, "bo": left, "cy": -left, "di": -left}
