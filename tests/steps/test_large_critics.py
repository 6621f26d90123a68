"""The steps of the factored critic and the flow critic."""

import numpy as np
import pytest
import torch

import team_symmetric_envs as tse
from rllib_delac.algorithms.delac import by_shares
from rllib_delac.algorithms.flows.network import sparsemax
from rllib_delac.runtime.private_api import local_learner
from tests.own_scenarios import Duel
from tests.own_state_games import Workshop
from tests.steps.test_learners import scramble

SMALL = {"hidden_layers": (8, 8)}


def untrained(build, source, **settings):
    algorithm = build(source, params={"team_sizes": (60, 50)}, **SMALL | settings)
    learner = local_learner(algorithm)
    learner.updates = 1
    return learner, algorithm._sample()


def test_the_factored_critic_remembers_each_step_under_its_state(build):
    learner, batch = untrained(build, Duel)
    learner.remember(batch)
    seen = tse.parallel_env(Duel).state_observations
    state, reached = (
        (x[:, None] == seen).all(axis=2).argmax(axis=1) for x in (batch.state, batch.new_state)
    )
    states, rows = learner.replay.sample(50, learner.rng)
    played = np.column_stack([state, batch.team_rewards, *np.divmod(reached, 3)])
    kept = np.column_stack([states, rows[:, 6:]])
    assert np.isclose(kept[:, None], played, atol=1e-5).all(axis=2).any(axis=1).all()
    rewards = batch.team_rewards
    assert np.allclose(learner.critic.scale.numbers(), [rewards.mean(axis=0), rewards.std(axis=0)])
    for learner.updates in (4, 5):  # The scale stands still after four updates.
        batch.team_rewards = rewards + 4
        learner.remember(batch)
        assert learner.critic.scale.numbers()[0] == pytest.approx(rewards.mean(axis=0) + 1)


def test_the_factored_critics_test_is_of_its_whole_q_value(build):
    learner, batch = untrained(build, Duel, gamma=0.5)
    learner.stages.values[:] = 8  # Equal everywhere, so they cancel from the error.
    learner.remember(batch)
    error = learner.metrics.latest["critic", "held_out_error"]
    assert error == pytest.approx(np.sqrt(np.square(batch.team_rewards).mean(axis=0)).max())


def test_a_factored_fit_lowers_the_loss_and_its_running_mean_follows(build):
    algorithm, errors = build(Duel, num_epochs=30, **SMALL), []
    learner = local_learner(algorithm)
    for _ in range(2):
        algorithm.training_step()
        errors.append(learner.metrics.latest["critic", "critic_error"])
    assert errors[1] < errors[0]
    assert torch.equal(learner.critic.mean_net.constant, learner.critic.net.constant)
    learner.updates = 40
    learner.critic.net.constant.data += 1
    learner.average_critic(0.02)
    gap = learner.critic.net.constant - learner.critic.mean_net.constant
    assert gap.numpy(force=True) == pytest.approx(0.75)


def test_the_factored_critics_regret_is_the_worst_teams_mean_in_payoffs(build):
    learner, _ = untrained(build, Duel)
    games = learner.stage_games()
    games.unit = np.repeat([1.0, 10], 3)
    learner.stages.gains[:] = [6, 0, 0, 0, 0, 0]
    learner.stages.gains[:5, 3:] = 0, 0, 3
    assert learner.mean_regret(games) == pytest.approx(10 * 2 * 5 / 15)


@pytest.mark.parametrize("most", [1024, 14])
def test_actors_are_fitted_most_where_they_are_furthest_off(most, build, monkeypatch):
    (learner, _), given = untrained(build, Duel), []
    monkeypatch.setattr(learner, "imitate", lambda *arguments: given.append(arguments))
    monkeypatch.setattr(by_shares, "MAX_FITTED_STATES", most)
    wanted = np.full((2, 15, 3), 1 / 3)
    wanted[:, 4] = 1, 0, 0
    for _ in range(200):
        learner.fit_actors(None, list(wanted), None)
    there = [
        (
            w[0][(obs[0][:, 0] == learner.observations[4]).all(axis=1)].sum(),
            (w[0] * x[0]).sum(axis=0),
        )
        for obs, x, w in given
    ]
    share = (1 + 0.3 / 15) / 1.3
    assert np.mean([weight for weight, _ in there]) == pytest.approx(share, abs=0.02)
    assert np.mean([x for _, x in there], axis=0)[0] == pytest.approx(
        share + (1 - share) / 3, abs=0.02
    )


def test_the_actors_rate_falls_after_the_critics(build):
    learner, _ = untrained(build, Duel, lr=1.0, critic_lr=1.0, lr_decay=0.01)
    learner.steps = learner.config.schedule_steps / 2
    assert learner.learning_rate("critic", "critic_lr") == pytest.approx(0.505)
    assert learner.learning_rate("blue", "lr") == pytest.approx(1, abs=1e-3)
    learner.steps *= 2
    assert learner.learning_rate("blue", "lr") == pytest.approx(0.01)


def test_the_flow_critic_remembers_shares_that_arrive_where_the_agents_did(build):
    learner, batch = untrained(build, Workshop)
    learner.remember(batch)
    steps = learner.replay.oldest_first()
    assert np.array_equal(steps.state, batch.state[:, :4])
    arrivals = learner.critic.arrivals(torch.tensor(steps.flows)).numpy()
    assert arrivals == pytest.approx(batch.new_state[:, 4:], abs=1e-6)
    assert np.array_equal(learner.starts, batch.state[batch.state[:, 0] == 1, 4:])
    rewards = batch.team_rewards
    assert np.allclose(learner.critic.scale.numbers(), [rewards.mean(axis=0), rewards.std(axis=0)])
    error = learner.metrics.latest["critic", "held_out_error"]
    assert error == pytest.approx(rewards.std(axis=0).max(), rel=1e-4)
    learner.steps, batch.team_rewards = 10**4, rewards + 4
    learner.remember(batch)
    assert learner.critic.scale.numbers()[0] == pytest.approx(rewards.mean(axis=0))


def test_the_flow_critics_slope_is_the_miss_in_each_chance(build):
    learner, _ = untrained(build, Workshop)
    scores = torch.tensor([[[0.5], [0.0]]] * 2, requires_grad=True)
    flows, rewards = torch.tensor([[[0.02], [0.02]]] * 2), torch.tensor([[3.0, 0], [-3, 0]])
    loss = learner.compute_loss_for_module(batch=(0 * rewards, flows), fwd_out=(rewards, scores))
    assert loss.item() == pytest.approx(3 + 0.02, abs=1e-4)
    miss = sparsemax(scores.detach()) - 0.5
    assert torch.allclose(torch.autograd.grad(loss, scores)[0], miss * 0.04**0.5 / 2)


def test_flow_actors_learn_a_strategy_for_each_time_and_state_alone(build):
    learner, batch = untrained(build, Workshop, num_epochs=150, lr=0.05)
    learner.updates, learner.learn = 0, lambda _: None
    learner.update(batch.to_batch(learner.info.module_ids))  # Sets the rates.
    scramble(learner.team_modules[0])
    first = np.linspace(0.2, 0.8, 8)
    learner.fit_actors(None, [np.column_stack([first, 1 - first])] * 2, None)
    found = learner.team_modules[0].network().strategies(batch.obs[0].reshape(-1, 10))
    wanted = first.reshape(4, 2)[batch.state[:, :4].argmax(axis=1)]
    assert found[:, 0] == pytest.approx(wanted.ravel(), abs=0.02)
