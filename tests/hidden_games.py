"""Games behind a plain ParallelEnv that shows no model, with their true regret."""

from functools import partial

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

import team_symmetric_envs as tse
from tests.signal_games import SignalEnv


class Hidden(ParallelEnv):
    metadata = {"name": "hidden"}
    render_mode = None

    def __init__(self, source, seeded=True, **params):
        inner = tse.parallel_env(source, **params)
        self.possible_agents, self.teams = inner.possible_agents, inner.teams
        self.observation_space, self.action_space = inner.observation_space, inner.action_space
        self._inner, self._seeded = inner, seeded

    def reset(self, seed=None, options=None):
        shown = self._inner.reset(seed=seed if self._seeded else None)
        self.agents = list(self._inner.agents)
        return shown

    def step(self, actions):
        outcome = self._inner.step(actions)
        self.agents = list(self._inner.agents)
        return outcome


class Pictured(Hidden):
    """Each state is a picture with a lamp in its own row. Noise makes every picture new."""

    def __init__(self, source, noise=0, **params):
        super().__init__(source, **params)
        self.observation_space = lambda agent: spaces.Box(0, 255, (20, 12, 3), np.uint8)
        self._noise, self._rng = noise, np.random.default_rng(0)

    def picture(self, state):
        picture = self._rng.integers(120, 121 + self._noise, (20, 12, 3), np.uint8)
        picture[2 + 4 * state, 5:7] = 200
        return picture

    def _shown(self, seen, *rest):
        return dict.fromkeys(seen, self.picture(np.argmax(seen[self.possible_agents[0]]))), *rest

    def reset(self, seed=None, options=None):
        return self._shown(*super().reset(seed))

    def step(self, actions):
        return self._shown(*super().step(actions))


class Detour(ParallelEnv):
    """Action 1 costs 1 now, and pays 3 two steps later. The agent sees the time and its past."""

    metadata = {"name": "detour"}
    possible_agents = ["walker_0"]

    def observation_space(self, agent):
        return spaces.MultiDiscrete([4, 2])

    def action_space(self, agent):
        return spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.agents, self.time, self.paid = ["walker_0"], 0, 0
        return {"walker_0": np.zeros(2, int)}, {"walker_0": {}}

    def step(self, actions):
        self.paid = actions["walker_0"] if self.time == 0 else self.paid
        reward, self.time = [-1, 0, 3][self.time] * self.paid, self.time + 1
        self.agents = self.agents * (self.time < 3)
        outcome = np.array([self.time, self.paid]), reward, self.time == 3, False, {}
        return tuple({"walker_0": part} for part in outcome)


def hidden(source, **params):
    return partial(Hidden, source, **params)


def table_policy(teams, strategies):
    """Plays row s of its team's strategies on seeing signal s, or state s as a one-hot."""
    tables = {a: np.atleast_2d(x) for team, x in zip(teams.values(), strategies) for a in team}

    def policy(seen, agent):
        return tables[agent][seen if np.ndim(seen) == 0 else np.argmax(seen)]

    return policy


def random_signal_case(rules, seed):
    """An env, a random policy, and each team's true regret."""
    x = np.random.default_rng(seed).dirichlet(np.ones(rules.actions), (2, rules.signals))
    return partial(SignalEnv, rules), table_policy(SignalEnv(rules).teams, x), rules.regrets(x)


def random_stochastic_case(seed, cycles=10):
    """The same for a stochastic game, whose regret is over an episode's undiscounted return."""
    game = tse.random_stochastic(game_seed=seed)
    rng = np.random.default_rng(seed)
    x = [rng.dirichlet(np.ones(a), game.num_states) for a in game.num_actions]
    make = hidden(game, max_cycles=cycles)
    return make, table_policy(make().teams, x), episode_regret(game, x, cycles)


def episode_regret(game, strategies, cycles):
    """By backward induction over every joint action of single players."""
    owners = np.repeat(np.arange(game.num_teams), game.team_sizes)
    cells = [tse.count_vectors(*team).tolist() for team in zip(game.team_sizes, game.num_actions)]
    regrets = []
    for team, actions in enumerate(game.num_actions):
        lone, states = list(owners).index(team), np.arange(game.num_states)
        paid = np.zeros((len(states), actions))
        moves = np.zeros((len(states), actions, len(states)))
        for joint in map(np.array, np.ndindex(*(game.num_actions[i] for i in owners))):
            others = [
                strategies[i][:, a] for k, (i, a) in enumerate(zip(owners, joint)) if k != lone
            ]
            prob = np.prod(others, axis=0)
            cell = [
                cells[i].index(np.bincount(joint[owners == i], minlength=a).tolist())
                for i, a in enumerate(game.num_actions)
            ]
            paid[:, joint[lone]] += prob * game.rewards[:, team, *cell]
            moves[:, joint[lone]] += prob[:, None] * game.transitions[:, *cell]
        best = own = np.zeros(len(states))
        for _ in range(cycles):
            best = (paid + moves @ best).max(axis=1)
            own = (strategies[team] * (paid + moves @ own)).sum(axis=1)
        regrets.append(game.initial @ (best - own))
    return np.array(regrets)
