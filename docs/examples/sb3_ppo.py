"""Stable-Baselines3's PPO through SuperSuit, scored by exact regret.

SuperSuit gives all agents one network, so each observation gets a marker of the agent's team.
"""

import numpy as np
import supersuit
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import team_symmetric_envs as tse

env = tse.parallel_env("prefill_decode")


def marked(observation, agent):
    return np.append(observation, [agent in team for team in env.teams.values()]).astype(np.float32)


set_random_seed(0)
wrapped = supersuit.observation_lambda_v0(
    tse.parallel_env("prefill_decode"),
    lambda observation, space, agent: marked(observation, agent),
    lambda space: spaces.Box(0, 1, (space.shape[0] + len(env.teams),), np.float32),
)
vector = supersuit.pettingzoo_env_to_vec_env_v1(wrapped)
vector = supersuit.concat_vec_envs_v1(vector, 4, base_class="stable_baselines3")
model = PPO(
    "MlpPolicy", vector, 3e-3, 128, 512, n_epochs=4, gamma=env.game.discount, gae_lambda=0.5
)


def policy(observation, agent):
    tensor, _ = model.policy.obs_to_tensor(marked(observation, agent))
    return model.policy.get_distribution(tensor).distribution.probs[0].detach().numpy()


print("untrained regret:", tse.policy_regret(env, policy).max())
model.learn(60_000)
print("trained regret:", tse.policy_regret(env, policy).max())
