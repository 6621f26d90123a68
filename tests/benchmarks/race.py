"""How soon DelAC matches stock RLlib PPO on simple_spread, in CPU time.

PPO has one shared policy. It runs with RLlib's defaults, and with the settings that were tuned for
our IPPO on this task.

DelAC's times are whole `train` calls, with their estimate of regret.
"""

import time
from types import SimpleNamespace

import numpy as np
import torch
from ray import tune
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

from rllib_delac import start_ray, train
from tests.benchmarks.long_runs import SEEDS
from tests.benchmarks.measure import row, run_parts
from tests.benchmarks.real_envs import SHARED_REWARD, SPREAD, mean_return, particle_env

STEPS, SCORE_EVERY = 300_000, 30_000
BUDGETS = (60_000, 120_000, 200_000, 300_000)


def spread():
    return particle_env(SPREAD, **SHARED_REWARD)


def score(policy):
    env = spread()
    return mean_return(env, policy, env.possible_agents, env.possible_agents)


def default_ppo():
    tune.register_env("race", lambda _: ParallelPettingZooEnv(spread()))
    config = PPOConfig().environment("race").debugging(seed=0)
    config.env_runners(num_env_runners=0, num_envs_per_env_runner=4)
    config.multi_agent(policies={"team"}, policy_mapping_fn=lambda *_, **__: "team")
    return config


def tuned_ppo():
    config = default_ppo()
    shape = {"fcnet_hiddens": [128, 128], "fcnet_activation": "relu", "vf_share_layers": False}
    # RLlib's minibatch counts agents' steps, and its clamp would stop this task's values learning.
    config.training(train_batch_size_per_learner=1024, minibatch_size=3 * 256, num_epochs=16)
    config.training(lr=[[0, 3e-3], [STEPS, 3e-5]], lambda_=0.5, entropy_coeff=0.03, clip_param=0.2)
    config.training(use_kl_loss=False, kl_coeff=0.0, vf_clip_param=float("inf"), gamma=0.9)
    return config.rl_module(model_config=shape)


def as_policy(module):
    def act(seen, rng):
        obs = torch.tensor(np.stack(list(seen.values())))
        logits = module.forward_inference({"obs": obs})["action_dist_inputs"].numpy(force=True)
        return dict(zip(seen, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1).tolist()))

    return SimpleNamespace(act=act)


def run_ppo(label, config):
    """Its best return on the way, and its CPU seconds in all."""
    algorithm, steps, spent, best = config.build_algo(), 0, 0.0, -np.inf
    for goal in range(SCORE_EVERY, STEPS + 1, SCORE_EVERY):
        started = time.process_time()
        while steps < goal:
            steps = int(algorithm.train()["num_env_steps_sampled_lifetime"])
        spent += time.process_time() - started
        mean, error = score(as_policy(algorithm.get_module("team")))
        best = max(best, mean)
        row(label, steps, round(spent), f"{mean:.1f} ± {error:.1f}")
    algorithm.stop()
    return best, spent


def race():
    """run | steps | CPU seconds | return over 300 fresh episodes | time over each PPO's"""
    bests, times = zip(run_ppo("default PPO", default_ppo()), run_ppo("tuned PPO", tuned_ppo()))
    for seed in SEEDS:
        for budget in BUDGETS:  # Each is a whole `train` call, with its estimate of regret.
            started = time.process_time()
            policy = train(spread, steps=budget, seed=seed).policy
            cost, (mean, error) = time.process_time() - started, score(policy)
            cells = f"DelAC, seed {seed}", budget, round(cost), f"{mean:.1f} ± {error:.1f}"
            row(*cells, *(cost / spent for spent in times))
            if mean >= max(bests):
                break


if __name__ == "__main__":
    print(__doc__)
    torch.set_num_threads(1)
    start_ray()
    run_parts(race)
