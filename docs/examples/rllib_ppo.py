"""Stock RLlib PPO on a team game, scored by exact regret."""

import torch
from ray.rllib.algorithms.ppo import PPOConfig

import team_symmetric_envs as tse
from rllib_delac import start_ray  # Importing the package registers the envs with RLlib.

env = tse.parallel_env("prefill_decode")
team_of = {agent: team for team, agents in env.teams.items() for agent in agents}

start_ray()
algo = (
    PPOConfig()
    .environment("team_symmetric/prefill_decode-v0")
    .multi_agent(policies=set(env.teams), policy_mapping_fn=lambda agent, *_, **__: team_of[agent])
    .env_runners(num_env_runners=0, num_envs_per_env_runner=4)
    .training(train_batch_size_per_learner=512, minibatch_size=256, num_epochs=4)
    .training(lr=3e-3, gamma=env.game.discount, lambda_=0.5, vf_clip_param=1e9)
    .rl_module(model_config={"fcnet_hiddens": [64, 64]})
    .debugging(seed=0)
    .build_algo()
)


def policy(observation, agent):
    out = algo.get_module(team_of[agent]).forward_inference(
        {"obs": torch.tensor(observation[None])}
    )
    return out["action_dist_inputs"].softmax(-1)[0].detach().numpy()


print("untrained regret:", tse.policy_regret(env, policy).max())
for _ in range(12):
    algo.train()
print("trained regret:", tse.policy_regret(env, policy).max())
algo.stop()
