"""Small ParallelEnvs that use PettingZoo's whole life cycle, or break its rules."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Clocked(ParallelEnv):
    """Agents see the time. Subclasses say who is there, and what they are paid."""

    metadata = {"name": "clocked"}
    render_mode = None
    possible_agents = ["crew_0", "crew_1"]
    length, num_actions, truncates = 4, 2, False

    def __init__(self):
        self.rng = np.random.default_rng()
        self.sees, self.does = self.make_space(), spaces.Discrete(self.num_actions)

    def make_space(self):
        return spaces.Discrete(self.length + 1)

    def observation_space(self, agent):
        return self.sees

    def action_space(self, agent):
        return self.does

    def observe(self, agent):
        return self.time

    def info(self, agent):
        return {}

    def on_duty(self, actions):
        return self.possible_agents

    def pay(self, agent, actions):
        return 1.0

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.time, self.coin = 0, int(self.rng.integers(2))
        self.agents = list(self.on_duty({}))
        return {a: self.observe(a) for a in self.agents}, {a: self.info(a) for a in self.agents}

    def step(self, actions):
        assert set(actions) == set(self.agents), "only the present act, and all of them"
        self.time += 1
        over = self.time == self.length
        self.agents = [] if over else list(self.on_duty(actions))
        listed, cut = list(dict.fromkeys([*actions, *self.agents])), over and self.truncates
        return (
            {a: self.observe(a) for a in listed},
            {a: self.pay(a, actions) if a in actions else 0.0 for a in listed},
            {a: a not in self.agents and not cut for a in listed},
            dict.fromkeys(listed, cut),
            {a: self.info(a) for a in listed},
        )


class Shifts(Clocked):
    """crew_0 leaves and comes back, and crew_1 joins late. Step t pays t for action 1."""

    ROTA = (["crew_0"], ["crew_1"], ["crew_0", "crew_1"], ["crew_0"])

    def on_duty(self, actions):
        return self.ROTA[self.time]

    def pay(self, agent, actions):
        return self.time * float(np.mean(list(actions.values())))


class Miner(Clocked):
    """Digging pays 1 a step. Selling up pays 2 and ends the miner's episode, but not the env's."""

    possible_agents, length = ["miner_0", "clerk_0"], 6

    def on_duty(self, actions):
        digs = self.time == 0 or actions.get("miner_0") == 0
        return self.possible_agents if digs else ["clerk_0"]

    def pay(self, agent, actions):
        return 1.0 + actions[agent] if agent == "miner_0" else 0.0


class Reinforced(Clocked):
    """A scout that gives itself up, for nothing, brings a relief who earns 5. Staying earns 1."""

    possible_agents, length = ["army_0", "army_1", "clock_0"], 3
    state_space = spaces.MultiDiscrete([4, 2])

    def state(self):
        return np.array([self.time, self.relieved])

    def on_duty(self, actions):
        if self.time < 2:
            self.relieved = int(actions.get("army_0", 0))
        army = [["army_0"], [], ["army_1"] * self.relieved][self.time]
        return [*army, "clock_0"]

    def pay(self, agent, actions):
        return {"army_0": 1.0 - actions[agent], "army_1": 5.0, "clock_0": 0.0}[agent]


class LateMask(Clocked):
    """Each action pays its number. The best is forbidden from the third step on."""

    num_actions = 3

    def info(self, agent):
        return {"action_mask": np.array([1, 1, 0], np.int8)} if self.time >= 2 else {}

    def pay(self, agent, actions):
        assert self.time <= 2 or 2 not in actions.values(), "a forbidden action was played"
        return float(sum(actions.values()))


class Marathon(Clocked):
    length, truncates = 5000, True

    def make_space(self):
        return spaces.Discrete(1)

    def observe(self, agent):
        return 0


class Blindfold(Clocked):
    """Only `state()` shows the coin. Action 1 wins 2 on three tosses in four, and else loses 9."""

    length, state_space = 1, spaces.Box(0, 1, (1,))

    def reset(self, seed=None, options=None):
        started = super().reset(seed)
        self.coin = int(self.rng.random() < 0.75)
        return started

    def state(self):
        return np.array([self.coin], np.float32)

    def pay(self, agent, actions):
        return (2.0 if self.coin else -9.0) * sum(actions.values())


class Lamp(Clocked):
    """A lamp is at the top or the bottom of a picture. The team is paid for saying which."""

    length = 1

    def make_space(self):
        return spaces.Box(0, 255, (20, 12, 3), np.uint8)

    def observe(self, agent):
        picture = np.full((20, 12, 3), 120, np.uint8)
        picture[3 + 12 * self.coin, 5:7] = 140
        return picture

    def pay(self, agent, actions):
        return float(np.mean([action == self.coin for action in actions.values()]))


class Gauge(Lamp):
    """The same task, as a small change in a large reading."""

    def make_space(self):
        return spaces.Box(0, np.inf, (2,))

    def observe(self, agent):
        return np.array([5000.0 + self.coin, self.rng.uniform(0, 1e6)], np.float32)


class Sorters(Clocked):
    """Teams of 3, 2 and 1. Each agent sees its own parcel, whose number is its best action.

    Action 2 would pay more, but only parcel 2 allows it.
    """

    possible_agents = ["a_0", "a_1", "a_2", "b_0", "b_1", "c_0"]
    length, num_actions = 1, 3

    def make_space(self):
        return spaces.Dict({"parcel": spaces.Discrete(3), "action_mask": spaces.MultiBinary(3)})

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.parcels = dict(zip(self.possible_agents, self.rng.integers(3, size=6).tolist()))
        return super().reset()

    def observe(self, agent):
        parcel = self.parcels[agent]
        return {"parcel": parcel, "action_mask": np.array([1, 1, parcel == 2], np.int8)}

    def pay(self, agent, actions):
        assert actions[agent] < 2 or self.parcels[agent] == 2, "a forbidden action was played"
        team = [a for a in actions if a[0] == agent[0]]
        return float(sum((actions[a] == self.parcels[a]) + 2 * (actions[a] == 2) for a in team))


class Faulty(Clocked):
    """Breaks one rule at step 2 of an episode, once `Faulty.sound_steps` have been played."""

    sound_steps = 0

    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    def make_space(self):
        return spaces.Box(0, 9, (1,))

    def breaks(self, fault, agent="crew_1"):
        return (self.fault, self.time, agent) == (fault, 2, "crew_1") and Faulty.sound_steps <= 0

    def observe(self, agent):
        return np.array([np.nan if self.breaks("nan", agent) else self.time], np.float32)

    def info(self, agent):
        return {"action_mask": [1, 0, 1]} if self.breaks("mask", agent) else {}

    def on_duty(self, actions):
        Faulty.sound_steps -= 1
        return [*self.possible_agents, *["stowaway"] * self.breaks("stranger")]


class Treasure(Clocked):
    """Diggers roam a grid, and see their place and the treasure's. It can be dug up once."""

    MOVES = np.array([[0, 0], [0, 1], [1, 0], [0, -1], [-1, 0]])  # The first digs.
    num_actions, truncates = 5, True

    def __init__(self, side=7, length=25):
        self.side, self.length = side, length
        super().__init__()

    def make_space(self):
        return spaces.Box(0, self.side, (5,))

    def observe(self, agent):
        return np.float32([*self.places[agent], *self.treasure, self.found])

    def on_duty(self, actions):
        if not self.time:
            self.treasure, *places = self.rng.integers(self.side, size=(3, 2))
            self.places, self.found = dict(zip(self.possible_agents, places)), False
        return self.possible_agents

    def pay(self, agent, actions):
        return float(self.paid)

    def step(self, actions):
        dug = any(not k and (self.places[a] == self.treasure).all() for a, k in actions.items())
        self.paid, self.found = dug and not self.found, dug or self.found
        for agent, k in actions.items():
            self.places[agent] = (self.places[agent] + self.MOVES[k]).clip(0, self.side - 1)
        return super().step(actions)
