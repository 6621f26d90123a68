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

    def true_regret(self, helping):
        """`helping` has one probability, or one for each day."""
        helping = np.broadcast_to(helping, 7)
        each = np.maximum(self.gains(helping) * (1 - helping), -self.gains(helping) * helping)
        weights = self.discount ** np.arange(7) / (1 - self.discount**7)
        return max(np.roll(each, -day) @ weights for day in range(7))

    def mixed_equilibrium(self):
        return brentq(self.gains, (self.needed - 1) / (self.team_sizes[0] - 1), 1, xtol=1e-15)

    def profile(self, helping):
        shares = np.ones(len(self.teams["a"]) - 1) / (len(self.teams["a"]) - 1)
        return [np.tile([helping, *(1 - helping) * shares], (7, 1))] * 2


@dataclass(kw_only=True)
class WideQuorum(Quorum):
    """The same, with two ways not to help."""

    teams = {"a": ("help", "rest", "leave"), "b": ("help", "rest", "leave")}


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

    def states(self):
        return [("early", "late")]

    def start(self):
        return [(0.5, 0.5)]

    def play(self, time, counts):
        helpers = counts[0][..., 0].sum(axis=1)
        return [(helpers >= self.needed) - self.cost * helpers], [np.array([[1], [0]])]

    def true_regret(self, helping):
        gain = self.gains(helping)
        return self.horizon * max(gain * (1 - helping), -gain * helping)
