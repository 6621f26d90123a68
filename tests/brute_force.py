"""Reference answers that sum over every joint action, and share no code with the package."""

from itertools import product

import numpy as np


def count_list(players, actions):
    vectors = (v for v in product(range(players + 1), repeat=actions) if sum(v) == players)
    return sorted(vectors, reverse=True)


def joint_actions(game):
    """Each player's team, and every joint action with its position in the count table."""
    teams = [team for team, size in enumerate(game.team_sizes) for _ in range(size)]
    lists = [count_list(n, a) for n, a in zip(game.team_sizes, game.num_actions)]
    joints = []
    for joint in product(*(range(game.num_actions[team]) for team in teams)):
        counts = [[0] * actions for actions in game.num_actions]
        for team, action in zip(teams, joint):
            counts[team][action] += 1
        joints.append((joint, tuple(order.index(tuple(c)) for order, c in zip(lists, counts))))
    return teams, joints


def lone_action_means(game, table, strategies, team):
    """The mean of `table[cell]` for each action of the team's first player."""
    teams, joints = joint_actions(game)
    player, means = teams.index(team), [0.0] * game.num_actions[team]
    for joint, cell in joints:
        probs = [strategies[t][a] for p, (t, a) in enumerate(zip(teams, joint)) if p != player]
        means[joint[player]] = means[joint[player]] + np.prod(probs) * table[cell]
    return np.array(means)


def deviation_payoffs(game, strategies):
    return [lone_action_means(game, u, strategies, i) for i, u in enumerate(game.payoffs)]


def regret(game, strategies):
    payoffs = deviation_payoffs(game, strategies)
    return np.array([u.max() - u @ x for u, x in zip(payoffs, strategies)])


def stochastic_regret(game, strategies):
    """Regret and values, by trying every deterministic policy of one player per team."""
    states, regrets, values = np.arange(len(game.rewards)), [], []
    for team, policy in enumerate(strategies):
        stage = [[x[s] for x in strategies] for s in states]
        r = np.array(
            [lone_action_means(game, game.rewards[s, team], stage[s], team) for s in states]
        )
        p = np.array([lone_action_means(game, game.transitions[s], stage[s], team) for s in states])

        def value(pi, r=r, p=p):
            moves = np.einsum("sa,sat->st", pi, p)
            return np.linalg.solve(np.eye(len(pi)) - game.discount * moves, (pi * r).sum(axis=1))

        pure = product(np.eye(policy.shape[1]), repeat=len(states))
        regrets.append(max((value(np.array(pi)) - value(policy)).max() for pi in pure))
        values.append(value(policy))
    return np.array(regrets), np.array(values).T
