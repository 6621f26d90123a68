"""Envs that pay for remembering, and whose best play is known."""

import numpy as np
from gymnasium import spaces

from tests.small_envs import Small

# Enough to learn a short, shared cue in a thousand steps or two.
HASTY = {"recurrent": True, "lstm_cell_size": 16, "hidden_layers": [32], "lr": 1e-2, "lr_decay": 1}
HASTY |= {"train_batch_size": 64, "minibatch_size": 64, "estimate_budget": 0, "scoring_steps": 8}


class Cue(Small):
    """Each agent is shown one of two cues, and is to name it `lag` steps later.

    The team is paid the share who do. The last `noise` numbers of an observation mean nothing.
    """

    lag, noise, shared = 3, 0, False

    def __init__(self, **attributes):
        super().__init__(**attributes)
        self.length, self.sees = self.lag + 1, spaces.Box(-9, 9, (3 + self.noise,))

    def see(self):
        size = len(self.possible_agents)
        if self.time == 0:
            self.cues = self.rng.integers(2, size=1 if self.shared else size) + np.zeros(size, int)
        seen = np.zeros((size, 3 + self.noise), np.float32)
        seen[:, 3:] = self.rng.uniform(-1, 1, (size, self.noise))
        seen[np.arange(size), self.cues], seen[:, 2] = self.time == 0, self.time == self.lag
        return seen

    def pay(self, actions):
        return float(np.mean(actions == self.cues)) * (self.time == self.length)


def returns(env, policy, episodes):
    """The first agent's mean, through `start` and `act` alone."""
    total, rng = 0, np.random.default_rng(0)
    for seed in range(episodes):
        playing, (seen, infos) = policy.start(), env.reset(seed=10**6 + seed)
        while env.agents:
            actions = playing.act({agent: seen[agent] for agent in env.agents}, infos, rng)
            seen, paid, _, _, infos = env.step(actions)
            total += paid.get(env.possible_agents[0], 0)
    return total / episodes
