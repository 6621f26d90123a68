"""Policies for scenarios with own states, and their regret by brute force over single agents."""

import runpy
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import softmax

from team_symmetric_envs import OwnStateScenario
from tests.samples import ROOT

OWN_STATES = ("constrained_rps", "battlefield", "delivery_fleets")
Workshop = runpy.run_path(str(ROOT / "docs" / "examples" / "own_states.py"))["Workshop"]


@dataclass(kw_only=True)
class Lopsided(OwnStateScenario):
    """No two teams have the same shape, and a cell has from one to three branches."""

    teams = {"a": ("stay", "roam"), "b": ("stay", "roam", "dash"), "c": ("stay", "roam")}
    team_sizes: tuple[int, ...] = (60, 50, 70)
    horizon: int = 3

    def states(self):
        return [list("wxyz"), list("wx"), list("wxy")]

    def start(self):
        return [np.full(len(own), 1 / len(own)) for own in self.states()]

    def play(self, time, counts):
        shares, moves = self.shares(counts), []
        for own in shares:
            state, action = np.indices(own.shape[1:])
            probs = own / 2, 0.5 - own / 2, 0.5
            moves.append([(p, (state + k * action) % len(state)) for k, p in enumerate(probs)])
        return [own[:, 0, 0] - shares[0][:, 1, 1] for own in shares], moves


class RandomPolicy:
    """A softmax of random linear scores, so it reacts to all that it sees."""

    def __init__(self, env, seed):
        rng, self.scenario = np.random.default_rng(seed), env.scenario
        self.weights = {
            name: rng.normal(size=(*env.observation_space(a).shape, env.action_space(a).n))
            for name, (a, *_) in env.teams.items()
        }

    def __call__(self, observation, agent):
        return softmax(observation @ self.weights[agent.rpartition("_")[0]], axis=-1)

    def play(self, time, states, asked):
        """Each team's strategies (B, S, A), given its agents by own state (B, S)."""
        clock = np.tile(time == np.arange(self.scenario.horizon or 0), (len(states[0]), 1))
        common = np.hstack([clock, *self.scenario.shares(states)], dtype=np.float32)
        strategies = []
        for team, (name, own) in enumerate(zip(self.weights, states)):
            game, state = np.indices(own.shape).reshape(2, -1)
            seen = self.scenario.observations(team, state, common[game])
            strategies.append(self(seen, f"{name}_0").reshape(*own.shape, -1))
        return strategies


def brute_force_regret(scenario, policy, team):
    """The first agent of `team` sees every agent's state. Only the author's `play` is used."""
    roster, sizes = scenario.roster, scenario.num_states
    owners = np.repeat(np.arange(roster.num_teams), roster.team_sizes)
    lone = list(owners).index(team)
    worlds = list(product(*(range(sizes[i]) for i in owners)))

    def strategies(time, world):
        shares = [
            np.bincount(np.array(world)[owners == i], minlength=x) / n
            for i, (x, n) in enumerate(zip(sizes, roster.team_sizes))
        ]
        common = [np.eye(scenario.horizon)[time], *shares * scenario.sees_teams]
        seen = [np.concatenate([np.eye(sizes[i])[x], *common]) for i, x in zip(owners, world)]
        return [policy(np.float32(o), f"{roster.team_names[i]}_0") for i, o in zip(owners, seen)]

    def outcome(time, world, joint):
        counts = [np.zeros((1, x, a), int) for x, a in zip(sizes, roster.num_actions)]
        for i, x, a in zip(owners, world, joint):
            counts[i][0, x, a] += 1
        rewards, moves = scenario.play(np.array([time]), counts)
        probs = np.ones(1)
        for i, x, a in zip(owners, world, joint):
            own = np.zeros(sizes[i])
            for pair in moves[i] if isinstance(moves[i], list) else [(1, moves[i])]:
                prob, state = (np.broadcast_to(part, counts[i].shape)[0, x, a] for part in pair)
                own[state] += prob
            probs = np.outer(probs, own).ravel()
        return rewards[team][0], probs

    @cache
    def values(time):
        """The best response's and the policy's. Shape (worlds, 2)."""
        if time == scenario.horizon:
            return np.zeros((len(worlds), 2))
        rows = []
        for world in worlds:
            x, q = strategies(time, world), np.zeros((roster.num_actions[team], 2))
            for joint in product(*(range(roster.num_actions[i]) for i in owners)):
                prob = np.prod([x[k][a] for k, a in enumerate(joint) if k != lone])
                reward, moves = outcome(time, world, joint)
                q[joint[lone]] += prob * (reward + scenario.discount * moves @ values(time + 1))
            rows.append([q[:, 0].max(), x[lone] @ q[:, 1]])
        return np.array(rows)

    start = [np.prod([scenario.start()[i][x] for i, x in zip(owners, w)]) for w in worlds]
    return start @ values(0) @ [1, -1]
