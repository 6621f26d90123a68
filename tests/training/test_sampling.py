from dataclasses import replace

import numpy as np
import pytest
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from scipy.stats import chi2_contingency

import team_symmetric_envs as tse
from rllib_delac.critics.counts.replay import MAX_STATES, CountsReplay
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.transitions import Transitions
from rllib_delac.sampling.exploration import Exploration
from team_symmetric_envs.games.counts import cell_index
from tests.samples import two_step_game

SKEWED = [[0.8, 0.2], [0.35, 0.65]]


def test_the_samplers_give_the_same_transition_statistics(build):
    game, tallies = tse.random_stochastic(num_states=3), []
    settings = {"initial_strategies": SKEWED, "epsilon_start": 0.5}
    for sampler in ("array", "stock"):
        algorithm = build(
            game, params={"max_cycles": 4}, sampler=sampler, train_batch_size=2048, **settings
        )
        batch = algorithm._sample()
        states, following = batch.state.argmax(1), batch.new_state.argmax(1)
        cells = cell_index([team.sum(axis=1) for team in batch.counts], (2, 2))
        assert np.array_equal(batch.team_rewards, game.rewards.reshape(3, 2, 9)[states, :, cells])
        assert batch.done.mean() == 0.25 and not batch.terminated.any()
        assert (states[1:] == following[:-1])[~batch.last[:-1]].all()
        assert np.allclose(
            np.diff(batch.returns, axis=0)[~batch.last[:-1]],
            batch.team_rewards[1:][~batch.last[:-1]],
        )
        tallies.append(np.bincount((states * 9 + cells) * 3 + following, minlength=81))
    assert type(algorithm.env_runner) is MultiAgentEnvRunner
    common = np.array(tallies)[:, np.sum(tallies, axis=0) >= 10]
    assert chi2_contingency(common).pvalue > 1e-3


@pytest.mark.parametrize("sampler", ["array", "stock"])
def test_monte_carlo_batches_hold_whole_episodes(sampler, build):
    batch = build(two_step_game(), preset="paper", sampler=sampler, train_batch_size=51)._sample()
    assert len(batch) >= 51
    assert batch.terminated.tolist() == batch.last.tolist() == [False, True] * (len(batch) // 2)


def test_the_array_runner_returns_a_multi_agent_batch(build):
    runner = build("smart_grid").env_runner
    first, second = (
        Transitions.from_batch(runner.sample(num_timesteps=300), runner._info.module_ids)
        for _ in "ab"
    )
    assert len(first) == 300
    assert [set(team.sum(axis=(1, 2))) for team in first.counts] == [{3}, {2}, {2}]
    assert not np.array_equal(first.counts[0], second.counts[0])


def test_only_team_exploration_reaches_extreme_counts():
    rng, policy = np.random.default_rng(0), np.full((5000, 1, 2), 0.5)

    def extremes(by_team):
        counts = rng.multinomial(100, Exploration(0.5, by_team).behaviour(policy, None, rng)[:, 0])
        return (counts.max(axis=1) >= 99).sum()

    assert extremes(by_team=False) == 0
    assert extremes(by_team=True) > 100


def test_the_replay_buffer_keeps_the_latest_steps(build):
    batch, buffer = build("gmp")._sample(), ReplayBuffer(Transitions, 600, 2**20)
    for number in range(5):
        buffer.add(replace(batch, returns=np.arange(256) + 256 * number))
    assert set(buffer.sample(20_000, np.random.default_rng(0)).returns) == set(range(680, 1280))


def test_memory_stays_bounded(build):
    algorithm, rng = (
        build("random_general_sum", params={"team_sizes": (60, 60)}),
        np.random.default_rng(0),
    )
    memory = CountsReplay(algorithm.config.env_info.roster, capacity=400, max_bytes=2**20)
    for _ in range(8):
        memory.add(algorithm._sample(), rng)
        algorithm.steps_sampled += 256
        experience = memory.sample(1, rng)
        assert experience.merged and 100 < len(experience.cell) <= 400
    batch = algorithm._sample()
    for _ in range(MAX_STATES // 256 + 1):
        memory.add(replace(batch, state=rng.random((256, 1), dtype=np.float32)), rng)
    assert not memory.sample(1, rng).merged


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
