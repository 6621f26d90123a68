"""Threshold games, whose regret has a closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.stats import binom

import team_symmetric_envs as tse


@dataclass(kw_only=True)
class Quorum(tse.Scenario):
    """A team earns 1 if `needed` help, and pays for each helper. The days change nothing."""

    teams = {"a": ("help", "rest"), "b": ("help", "rest")}
    levels = {"day": 7}
    team_sizes: tuple[int, int] = (1000, 1000)
    needed: int = 1
    cost: float = 0.001

    def play(self, state, counts):
        rewards = [(c[:, 0] >= self.needed) - self.cost * c[:, 0] for c in counts]
        return rewards, {"day": (state["day"] + 1) % 7}

    def gains(self, helping):
        """What helping earns over resting, where the others help with these probabilities."""
        return binom.pmf(self.needed - 1, self.team_sizes[0] - 1, helping) - self.cost

    def payoffs(self, x):
        """What each action earns over resting, on each day."""
        return np.outer(self.gains(x[:, 0]), np.eye(x.shape[1])[0])

    def true_regret(self, x):
        """Of a probability of helping, or of a strategy for each day."""
        x = self.profile(x)[0] if np.ndim(x) == 0 else x
        each = self.payoffs(x).max(axis=1) - (x * self.payoffs(x)).sum(axis=1)
        weights = self.discount ** np.arange(7) / (1 - self.discount**7)
        return max(np.roll(each, -day) @ weights for day in range(7))

    def mixed_equilibrium(self):
        return brentq(self.gains, (self.needed - 1) / (self.team_sizes[0] - 1), 1, xtol=1e-15)

    def strategy(self, helping):
        others = len(self.teams["a"]) - 1
        return [helping, *[(1 - helping) / others] * others]

    def profile(self, helping):
        return [np.tile(self.strategy(helping), (7, 1))] * 2


@dataclass(kw_only=True)
class WideQuorum(Quorum):
    """The same, with two ways not to help. One of them costs a little."""

    teams = {"a": ("help", "rest", "leave"), "b": ("help", "rest", "leave")}

    def play(self, state, counts):
        rewards, levels = super().play(state, counts)
        return [r - self.cost / 10 * c[:, 2] for r, c in zip(rewards, counts)], levels

    def payoffs(self, x):
        return super().payoffs(x) - [0, 0, self.cost / 10]


@dataclass(kw_only=True)
class TwoJobs(Quorum):
    """The same, with a second job that needs one volunteer."""

    teams = {"a": ("help", "guard", "rest"), "b": ("help", "guard", "rest")}

    def play(self, state, counts):
        rewards, levels = super().play(state, counts)
        return [r + (c[:, 1] > 0) - self.cost * c[:, 1] for r, c in zip(rewards, counts)], levels

    def payoffs(self, x):
        guarding = (1 - x[:, 1]) ** (self.team_sizes[0] - 1) - self.cost
        return super().payoffs(x) + np.outer(guarding, [0, 1, 0])

    def strategy(self, helping):
        guarding = 1 - self.cost ** (1 / (self.team_sizes[0] - 1))
        return [helping, guarding, 1 - helping - guarding]


@dataclass(kw_only=True)
class ShiftQuorum(tse.OwnStateScenario):
    """The same for three steps, among agents whose own states change nothing."""

    teams = {"a": ("help", "rest")}
    team_sizes: tuple[int] = (1000,)
    horizon: int = 3
    needed: int = 1
    cost: float = 0.001
    sees_teams: bool = False
    gains = Quorum.gains
    mixed_equilibrium = Quorum.mixed_equilibrium
    strategy = Quorum.strategy
    # By own state and action: the multiple of `cost`, and the chance of the second state next.
    COSTS, TO_SECOND = np.array([[1, 0], [1, 0]]), np.array([[1, 1], [0, 0]])
    COUNTS = np.array([1, 1])  # Whether each state's helpers do.

    def states(self):
        return [("early", "late")]

    def start(self):
        return [(0.5, 0.5)]

    def met(self, counts):
        return counts[..., 0] @ self.COUNTS >= self.needed

    def play(self, time, counts):
        paid = self.met(counts[0]) - self.cost * (counts[0] * self.COSTS).sum(axis=(1, 2))
        return [paid], [[(self.TO_SECOND, 1), (1 - self.TO_SECOND, 0)]]

    def by_time(self, play):
        """Strategies (T, X, A), from such or from a probability of helping."""
        shape = self.horizon, self.num_states[0], 1
        return play if np.ndim(play) else np.tile(self.strategy(play), shape)

    def true_regret(self, strategies):
        """Agents move independently."""
        strategies = self.by_time(strategies)
        moves = np.stack([1 - self.TO_SECOND, self.TO_SECOND], axis=2)
        shares, rewards = self.initial[0], []
        for x in strategies:
            pivotal = self.COUNTS[:, None] * (
                self.gains(shares * self.COUNTS @ x[:, 0]) + self.cost
            )
            rewards.append(pivotal * np.eye(x.shape[1])[0] - self.cost * self.COSTS)
            shares = np.einsum("x,xa,xay->y", shares, x, moves)
        best = own = np.zeros(2)
        for x, paid in zip(strategies[::-1], rewards[::-1]):
            best, own = (paid + moves @ best).max(axis=1), (x * (paid + moves @ own)).sum(axis=1)
        return self.initial[0] @ (best - own)


@dataclass(kw_only=True)
class EarlyQuorum(ShiftQuorum):
    """Only the helpers in one state count."""

    COUNTS = np.array([1, 0])


@dataclass(kw_only=True)
class TiredQuorum(ShiftQuorum):
    """Helping tires an agent, and then costs it double. Resting may refresh it, and leaving not."""

    teams = {"a": ("help", "rest", "leave")}
    COSTS, TO_SECOND = np.array([[1, 0.1, 0], [2, 0.1, 0]]), np.array([[1, 0, 0], [1, 0.5, 1]])

    def states(self):
        return [("fresh", "tired")]


@dataclass(kw_only=True)
class PostQuorum(ShiftQuorum):
    """It counts those who are at their posts, which is where helping leads."""

    TO_SECOND = np.array([[0, 1], [0, 1]])

    def states(self):
        return [("at post", "home")]

    def start(self):
        return [(0, 1)]

    def met(self, counts):
        return counts[:, 0].sum(axis=1) >= self.needed

    def true_regret(self, strategies):
        shares, regret = self.initial[0], 0
        for time, x in enumerate(self.by_time(strategies)):
            helping = shares @ x[:, 0]
            gain = self.gains(helping) if time < self.horizon - 1 else -self.cost
            regret, shares = (
                regret + max(gain, 0) - helping * gain,
                np.array([helping, 1 - helping]),
            )
        return regret


@dataclass(kw_only=True)
class Dyke(ShiftQuorum):
    """With too few helpers, all are flooded for the next step, which costs the team 1.

    A few flooded agents would cost next to nothing, so first order sees no damage.
    """

    lasting: bool = False
    selfish: bool = False  # Whether only a helper pays for its help.

    def states(self):
        return [("dry", "flooded")]

    def start(self):
        return [(1, 0)]

    def play(self, time, counts):
        damage = self.shares(counts)[0][:, 1].sum(axis=1) ** 4
        own = -damage[:, None, None] - self.cost * np.array([1, 0])
        paid = own if self.selfish else -damage - self.cost * counts[0][..., 0].sum(axis=1)
        return [paid], [~self.met(counts[0])[:, None, None] | [[False], [self.lasting]]]

    def true_regret(self, strategies):
        """All agents share their state, so the deviator faces a small decision process."""
        others, best, own = self.team_sizes[0] - 1, np.zeros(2), np.zeros(2)
        for x in self.by_time(strategies)[::-1]:
            flood = binom.cdf(self.needed - np.array([2, 1]), others, x[:, :1])
            flood[1] = np.maximum(flood[1], self.lasting)
            moves = np.stack([1 - flood, flood], axis=2)
            helpers = (not self.selfish) * others * x[:, :1] + [1, 0]
            paid = -np.array([[0], [1]]) - self.cost * helpers
            best, own = (paid + moves @ best).max(axis=1), (x * (paid + moves @ own)).sum(axis=1)
        return best[0] - own[0]


@dataclass(kw_only=True)
class TownQuorum(ShiftQuorum):
    """`ShiftQuorum` in a town too large for whole sweeps. Agents walk round its districts."""

    districts: int = 150

    def states(self):
        return [[f"district {x}" for x in range(self.districts)]]

    def start(self):
        return [np.full(self.districts, 1 / self.districts)]

    def play(self, time, counts):
        helpers, onward = counts[0][..., 0].sum(axis=1), np.roll(range(self.districts), -1)
        return [(helpers >= self.needed) - self.cost * helpers], [onward[:, None]]

    def true_regret(self, strategies):
        helping = self.by_time(strategies)[..., 0] @ self.initial[0]
        return (self.gains(helping).clip(min=0) - helping * self.gains(helping)).sum()
