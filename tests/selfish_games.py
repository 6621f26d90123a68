"""Games with own payoffs, and reference answers that share no code with the package."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv
from scipy.stats import binom

import team_symmetric_envs as tse
from tests.brute_force import count_list, joint_actions


def random_tables(sizes, actions, rng, top=None):
    """With `top`, whole payoffs up to it, which tie often."""
    cells = [len(count_list(n, a)) for n, a in zip(sizes, actions)]
    draw = rng.normal if top is None else lambda size: rng.integers(top + 1, size=size)
    return [draw(size=(*cells, a)).astype(float) for a in actions]


def random_game(seed, most_players=6):
    """Up to three roles. Also gives the tables that it was made from."""
    rng = np.random.default_rng(seed)
    while (sizes := rng.integers(1, 5, 1 + seed % 3)).sum() > most_players or sizes.max() < 2:
        pass
    actions = rng.integers(2, 4, len(sizes))
    tables = random_tables(sizes, actions, rng, [None, 1, 2, 5][seed % 4])
    return tse.TeamGame(sizes.tolist(), actions.tolist(), tables), tables


def one_role(players, actions, payoff, names=None):
    """`payoff(action, counts)` is what one who plays `action` gets."""
    table = [[payoff(a, c) for a in range(actions)] for c in count_list(players, actions)]
    return tse.TeamGame([players], [actions], [table], action_names=names and [names])


def lone_payoffs(game, table, strategies, team):
    """What the team's first player gets from each action, over every joint action."""
    teams, joints = joint_actions(game)
    player, means = teams.index(team), np.zeros(game.num_actions[team])
    for joint, cell in joints:
        probs = [strategies[t][a] for p, (t, a) in enumerate(zip(teams, joint)) if p != player]
        means[joint[player]] += np.prod(probs) * table[(*cell, joint[player])]
    return means


def regret(game, tables, strategies):
    paid = [lone_payoffs(game, table, strategies, team) for team, table in enumerate(tables)]
    return np.array([u.max() - u @ x for u, x in zip(paid, strategies)])


class Congestion(ParallelEnv):
    """Two teams choose among four links. A link's delay grows with everyone who is on it."""

    metadata = {"name": "congestion"}

    def __init__(self, size=5, game_seed=0):
        rng, self.size = np.random.default_rng(game_seed), size
        self.possible_agents = [f"{team}_{k}" for team in ("cars", "vans") for k in range(size)]
        self.tolls, self.slopes = rng.uniform(0, 1, (2, 4)), rng.uniform(1, 6, 4)
        self.powers, self.weights = rng.choice([1, 2, 4], 4), np.array([1, 1.5])

    def observation_space(self, agent):
        return spaces.Box(0, 1, (1,), np.float32)

    def action_space(self, agent):
        return spaces.Discrete(4)

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return dict.fromkeys(self.agents, np.ones(1, np.float32)), {a: {} for a in self.agents}

    def delays(self, cars, vans):
        load = (
            2 * (self.weights[0] * cars + self.weights[1] * vans) / self.weights.sum() / self.size
        )
        return self.slopes * load**self.powers

    def step(self, actions):
        links = np.reshape([actions[agent] for agent in self.agents], (2, -1))
        costs = self.tolls + self.delays(*(np.bincount(own, minlength=4) for own in links))
        paid = dict(zip(self.agents, (-np.take_along_axis(costs, links, 1)).ravel().tolist()))
        seen, infos = self.reset()
        self.agents = []
        return seen, paid, dict.fromkeys(paid, True), dict.fromkeys(paid, False), infos

    def true_regret(self, policy):
        """A link's delay needs only its own two counts, which are binomial."""
        x = [np.asarray(policy(np.ones(1, np.float32), f"{t}_0"), float) for t in ("cars", "vans")]
        counts, regrets = np.arange(self.size + 1), []
        delays = self.delays(counts[:, None, None], counts[None, :, None])
        for team in range(2):
            cars, vans = (
                binom.pmf(counts[:, None] - (k == team), self.size - (k == team), x[k].clip(0, 1))
                for k in range(2)
            )
            costs = self.tolls[team] + np.einsum("cl,vl,cvl->l", cars, vans, delays)
            regrets.append(x[team] @ costs - costs.min())
        return max(regrets)


PLACES, HORIZON = 10, 10
# Where each action leads from each place, in `mfg_crowd_modelling`. Shape (X, A, X).
JOSTLED = sum(np.roll(np.eye(PLACES), k, axis=1) for k in (-1, 0, 1)) / 3
CROWD_MOVES = np.stack([np.roll(JOSTLED, step, axis=1) for step in (-1, 0, 1)], axis=1)


def mean_field_play(policy):
    """An endless crowd's strategies (T, X, A), and its shares (T, X), which the policy is shown."""
    shares, table = [np.full(PLACES, 1 / PLACES)], []
    for clock in np.eye(HORIZON):
        seen = np.float32([[*own, *clock, *shares[-1]] for own in np.eye(PLACES)])
        table.append(np.array([policy(row, "crowd_0") for row in seen], float))
        shares.append(np.einsum("x,xa,xay->y", shares[-1], table[-1], CROWD_MOVES))
    return np.array(table), np.array(shares[:-1])


def by_time_and_place(table):
    return lambda seen, agent: table[seen[PLACES:][:HORIZON].argmax(), seen[:PLACES].argmax()]


def mean_field_regret(policy, effort=1.0):
    """By backward induction."""
    (table, shares), (kept, best) = mean_field_play(policy), np.zeros((2, PLACES))
    for time in reversed(range(HORIZON)):
        place = 1 - abs(np.arange(PLACES) - 5) / 5 - np.log(shares[time])
        paid = place[:, None] - effort / PLACES * (time < HORIZON - 1) * np.array([1, 0, 1])
        kept = ((paid + CROWD_MOVES @ kept) * table[time]).sum(axis=1)
        best = (paid + CROWD_MOVES @ best).max(axis=1)
    return (best - kept).mean()


class Remembering:
    """A state of OpenSpiel's game, whose name also has the last action."""

    def __init__(self, state, last=None):
        self.state, self.last = state, last

    def __getattr__(self, name):
        return getattr(self.state, name)

    def child(self, action):
        moved = self.state.current_player() >= 0
        return Remembering(self.state.child(action), action if moved else self.last)

    def clone(self):
        return Remembering(self.state.clone(), self.last)

    def observation_string(self, player):
        return f"{self.state.observation_string(player)} after {self.last}"


def openspiel_nash_conv(policy, remembers=False):
    """It keeps one value for each state's name, which leaves out what the last move cost."""
    import pyspiel
    from open_spiel.python.mfg.algorithms.best_response_value import BestResponse
    from open_spiel.python.mfg.algorithms.nash_conv import NashConv
    from open_spiel.python.mfg.algorithms.policy_value import PolicyValue
    from open_spiel.python.policy import Policy

    table, game = mean_field_play(policy)[0], pyspiel.load_game("mfg_crowd_modelling")

    class Table(Policy):
        def action_probabilities(self, state, player_id=None):
            place, time = np.flatnonzero(state.observation_tensor(0))
            return dict(enumerate(table[time - PLACES, place] / table[time - PLACES, place].sum()))

    stock = NashConv(game, Table(game, [0]))
    if not remembers:
        return stock.nash_conv()
    root, crowd = Remembering(game.new_initial_state()), stock.distribution
    best = BestResponse(game, crowd, root_state=root)
    return best(root) - PolicyValue(game, crowd, Table(game, [0]), root_state=root)(root)
