"""One-shot games in which each agent sees only its own random signal, and their true regret."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

FORMS = ("pairwise", "crowded", "waves")


class SignalGame:
    """Payoffs depend on each team's shares of agents by signal and action.

    "pairwise" is a mean over pairs of opponents, "crowded" adds a cost of sharing an action with
    teammates, and "waves" is a sum of sines, which is neither convex nor concave.
    """

    def __init__(self, form, players, signals, zero_sum, seed, actions=3):
        rng, cells = np.random.default_rng(seed), signals * actions
        self.form, self.players, self.zero_sum = form, players, zero_sum
        self.signals, self.actions = signals, actions
        self.probs = rng.dirichlet(np.full(signals, 5.0), 2)
        self.pairs = rng.normal(size=(2, cells, cells))
        self.tastes = 0.3 * rng.normal(size=(2, cells))
        self.waves, self.phases = rng.normal(size=(2, 2 * cells, 6)), rng.uniform(0, 7, (2, 6))
        self._uniform = {}  # Its regret, by the number of draws.

    def pay(self, first, second):
        """From each team's counts (..., signals * actions) to both teams' payoffs (..., 2)."""
        shares = first / self.players, second / self.players
        if self.form == "waves":
            both = np.concatenate(shares, axis=-1)
            paid = [np.sin(both @ w + p).sum(axis=-1) for w, p in zip(self.waves, self.phases)]
        else:
            paid = [(shares[0] @ pairs * shares[1]).sum(axis=-1) for pairs in self.pairs]
        own = [0, 0]
        if self.form == "crowded":
            loads = [x.reshape(*x.shape[:-1], self.signals, -1).sum(axis=-2) for x in shares]
            own = [x @ t - (load**2).sum(axis=-1) for x, t, load in zip(shares, self.tastes, loads)]
        if self.zero_sum:
            value = paid[0] + own[0] - own[1]
            return np.stack([value, -value], axis=-1)
        return np.stack([paid[0] + own[0], paid[1] + own[1]], axis=-1)

    def regrets(self, strategies, draws=100_000):
        """The most that one agent of each team gains by another rule from signals to actions."""
        rng, regrets = np.random.default_rng(0), []
        cells = [(p[:, None] * x).ravel() for p, x in zip(self.probs, strategies)]
        for team in range(2):
            others = [
                rng.multinomial(self.players - (i == team), p / p.sum(), draws)
                for i, p in enumerate(cells)
            ]
            values = [
                self.pay(*(c + (i == team) * lone for i, c in enumerate(others)))[:, team].mean()
                for lone in np.eye(len(cells[team]))
            ]
            values = np.reshape(values, (self.signals, self.actions))
            losses = values.max(axis=1) - (values * strategies[team]).sum(axis=1)
            regrets.append(self.probs[team] @ losses)
        return np.array(regrets)

    def share(self, policy, draws=100_000):
        """A policy's regret over the uniform policy's."""
        played = np.array([[policy(s, f"{t}_0") for s in range(self.signals)] for t in "ab"])
        if draws not in self._uniform:
            self._uniform[draws] = self.regrets(0 * played + 1 / self.actions, draws).max()
        return self.regrets(played, draws).max() / self._uniform[draws]


class SignalEnv(ParallelEnv):
    metadata = {"name": "signals"}
    render_mode = None

    def __init__(self, rules):
        self.rules, self.rng = rules, np.random.default_rng()
        self.teams = {t: [f"{t}_{k}" for k in range(rules.players)] for t in "ab"}
        self.possible_agents = [*self.teams["a"], *self.teams["b"]]
        self.sees, self.does = spaces.Discrete(rules.signals), spaces.Discrete(rules.actions)

    def observation_space(self, agent):
        return self.sees

    def action_space(self, agent):
        return self.does

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents, luck = list(self.possible_agents), self.rng.random((2, self.rules.players, 1))
        self.signals = (luck > self.rules.probs.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
        self.seen = dict(zip(self.agents, self.signals.ravel().tolist()))
        return self.seen, {agent: {} for agent in self.agents}

    def step(self, actions):
        agents, self.agents, rules = self.agents, [], self.rules
        cells = self.signals * rules.actions + np.reshape([actions[a] for a in agents], (2, -1))
        paid = rules.pay(*(np.bincount(c, minlength=rules.signals * rules.actions) for c in cells))
        rewards = dict(zip(agents, paid.repeat(rules.players).tolist()))
        ends = dict.fromkeys(agents, True), dict.fromkeys(agents, False)
        return self.seen, rewards, *ends, {agent: {} for agent in agents}


def signal_env(players=5, game_seed=0):
    """For study files. The seed picks the form of payoffs too."""
    return SignalEnv(SignalGame(FORMS[game_seed % 3], players, 3, game_seed % 2 == 0, game_seed))
