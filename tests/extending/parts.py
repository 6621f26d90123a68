"""A kind of env, a critic, a Learner and a baseline, written with public names alone."""

import numpy as np
from gymnasium import spaces
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import nn

import team_symmetric_envs as tse
from rllib_delac import DelACLearner, IA2CConfig, PayoffCritic


class Bandits:
    """No PettingZoo env. Each of a team's two agents earns it `pays[action]`."""

    def __init__(self, pays=(0.0, 1.0, 0.25)):
        self.pays = np.array(pays)


class BanditsVectorEnv(tse.TeamVectorEnv):
    def __init__(self, make_env, spec, num_games):
        super().__init__(make_env, spec, num_games)
        self.pays = make_env().pays

    @classmethod
    def accepts(cls, env):
        return isinstance(env, Bandits)

    @classmethod
    def teams(cls, env):
        sees, does = spaces.Box(0, 1, (1,)), spaces.Discrete(len(env.pays))
        return [tse.TeamSpec.of(name, [f"{name}_0", f"{name}_1"], sees, does) for name in "ab"]

    def observe(self, games):
        obs, agents = np.ones((len(games), 2, 1), np.float32), np.ones((len(games), 2), int)
        return tse.TimeStep(np.zeros((len(games), 0), np.float32), [obs] * 2, [agents] * 2)

    def reset(self, games, rng):
        return self.observe(games)

    def step(self, games, counts, rng):
        paid = np.stack([team.sum(axis=1) @ self.pays for team in counts], axis=1)
        over = np.ones(len(games), bool)
        return self.observe(games).with_outcome(paid, terminated=over, truncated=~over)


class MeanCritic(PayoffCritic):
    """Each cell's mean reward so far, for one-shot games of two teams with two actions."""

    SAVED = (*PayoffCritic.SAVED, "sums", "visits")

    def __init__(self, learner):
        super().__init__(learner)
        self.visits = np.zeros([team.size + 1 for team in self.spec.teams])
        self.sums = np.zeros((*self.visits.shape, 2))

    @classmethod
    def unsupported(cls, spec, config):
        others = [team.spaces[1] for team in spec.teams if team.num_actions != 2]
        return f"it takes two actions, not {others[0]}" if others else None

    def fit(self):
        cells = tuple(team[:, 1] for team in self.batch.team_counts())
        np.add.at(self.visits, cells, 1)
        np.add.at(self.sums, cells, self.batch.team_rewards)

    def payoffs(self, states):
        return np.moveaxis(self.sums / self.visits.clip(min=1)[..., None], -1, 0)[None]


class CriticModule(TorchRLModule):
    def setup(self):
        widths = self.observation_space.shape[0], self.model_config["width"], self.action_space.n
        self.net = nn.Sequential(nn.Linear(*widths[:2]), nn.Tanh(), nn.Linear(*widths[1:]))

    def compute_values(self, batch, embeddings=None):
        return self.net(4 * batch["obs"] - 2)


class Stubborn(DelACLearner):
    """Its actors learn to play the first action, whatever the critic says."""

    def fit_actors(self, targets):
        super().fit_actors([team._replace(probs=0 * team.probs + [1, 0]) for team in targets])


class ContraryLearner(IA2CConfig.LEARNER):
    def advantages(self, *arguments):
        return -super().advantages(*arguments)


class ContraryConfig(IA2CConfig):
    """It seeks the lowest reward."""

    LEARNER = ContraryLearner
