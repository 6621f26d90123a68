"""A new critic for DelAC: a small network from the teams' action shares to their payoffs."""

from itertools import product

import numpy as np
from torch import nn

import team_symmetric_envs as tse
from rllib_delac import PayoffCritic, train


class ShareCritic(PayoffCritic):
    DEFAULTS = {"num_epochs": 8}

    @classmethod
    def unsupported(cls, spec, config):
        if not spec.one_step:
            return "it never bootstraps, so each episode must be one step"
        return super().unsupported(spec, config)

    @classmethod
    def network(cls, spec):
        inputs = sum(team.num_actions for team in spec.teams)
        return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, len(spec.teams)))

    def predict(self, counts):
        """From each team's counts (B, A) to every team's payoff (B, m)."""
        shares = np.hstack([own / team.size for own, team in zip(counts, self.spec.teams)])
        return self.module.net(self.learner.tensor(4 * shares - 2))

    def fit(self):
        counts, rewards = self.batch.team_counts(), self.learner.tensor(self.batch.team_rewards)
        for _ in range(self.config.num_epochs):
            self.descend(self.loss(self.predict(counts), rewards))

    def payoffs(self, states):
        """The same table in every state. The base class solves it, and DelAC fits the actors."""
        vectors = [tse.count_vectors(team.size, team.num_actions) for team in self.spec.teams]
        cells = [np.array(team) for team in zip(*product(*vectors))]
        table = self.predict(cells).numpy(force=True).T.reshape(-1, *map(len, vectors))
        return np.stack([table] * len(states))


if __name__ == "__main__":
    result = train("random_zero_sum", steps=20_000, settings={"critic": ShareCritic})
    print(f"regret {result.regret:.2g}, where uniform play has {result.uniform_regret:.2g}")
