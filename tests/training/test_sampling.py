import numpy as np
import pytest
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from scipy.stats import chi2_contingency

import team_symmetric_envs as tse
from tests.inside import sampled
from tests.samples import two_step_game

SKEWED = [[0.8, 0.2], [0.35, 0.65]]


def test_the_samplers_give_the_same_transition_statistics(build):
    game, histograms = tse.random_stochastic(num_states=3), []
    settings = {"initial_strategies": SKEWED, "epsilon_start": 0.5}
    for sampler in ("array", "stock"):
        algorithm = build(
            game, params={"max_cycles": 4}, sampler=sampler, train_batch_size=2048, **settings
        )
        batch = sampled(algorithm)
        states, following = batch.state.argmax(1), batch.new_state.argmax(1)
        cells = 3 * batch.counts[0][..., 1].sum(axis=1) + batch.counts[1][..., 1].sum(axis=1)
        assert np.array_equal(batch.team_rewards, game.rewards.reshape(3, 2, 9)[states, :, cells])
        assert batch.done.mean() == 0.25 and not batch.terminated.any()
        assert (states[1:] == following[:-1])[~batch.last[:-1]].all()
        assert np.allclose(
            np.diff(batch.returns, axis=0)[~batch.last[:-1]],
            batch.team_rewards[1:][~batch.last[:-1]],
        )
        histograms.append(np.bincount((states * 9 + cells) * 3 + following, minlength=81))
    assert type(algorithm.env_runner) is MultiAgentEnvRunner
    common = np.array(histograms)[:, np.sum(histograms, axis=0) >= 10]
    assert chi2_contingency(common).pvalue > 1e-3


@pytest.mark.parametrize("sampler", ["array", "stock"])
def test_monte_carlo_batches_hold_whole_episodes(sampler, build):
    batch = sampled(build(two_step_game(), preset="paper", sampler=sampler, train_batch_size=51))
    assert len(batch) >= 51
    assert batch.terminated.tolist() == batch.last.tolist() == [False, True] * (len(batch) // 2)


def test_the_array_runner_returns_a_multi_agent_batch(build):
    algorithm = build("smart_grid")
    first, second = (algorithm.env_runner.sample(num_timesteps=300) for _ in "ab")
    teams = list(tse.parallel_env("smart_grid").teams)
    assert first.env_steps() == 300
    assert [set(first[team]["counts"].sum(axis=(1, 2))) for team in teams] == [{3}, {2}, {2}]
    assert not np.array_equal(first[teams[0]]["counts"], second[teams[0]]["counts"])


def test_only_team_exploration_reaches_extreme_counts(build):
    def extremes(explore_by):
        settings = {"explore_by": explore_by, "epsilon_start": 0.5, "train_batch_size": 5000}
        batch = sampled(build(tse.random_general_sum((100, 2)), **settings))
        return (batch.counts[0].max(axis=2) >= 99).sum()

    assert extremes("agent") == 0
    assert extremes("team") > 100


def test_stock_rllib_finds_the_envs_by_id(local_ray):
    config = PPOConfig().environment("team_symmetric/gmp-v0", env_config={"omega": 0.25})
    config.multi_agent(
        policies={"red", "blue"}, policy_mapping_fn=lambda agent, *_, **__: agent[:-2]
    )
    config.env_runners(num_env_runners=0).training(train_batch_size_per_learner=128, num_epochs=1)
    algorithm = config.build_algo()
    assert algorithm.train()["env_runners"]["episode_return_mean"] == 0
    assert algorithm.env_runner.env.envs[0].unwrapped.game == tse.gmp(0.25)
    algorithm.stop()
