"""The steps of the flow critic."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from rllib_delac.critics.flows.network import sparsemax
from tests.inside import learner_of, sampled
from tests.own_state_games import Lopsided, Workshop
from tests.steps.test_factored_critic import SMALL, untrained
from tests.steps.test_learners import scramble


def test_the_flow_critic_remembers_shares_that_arrive_where_the_agents_did(build):
    learner, batch = untrained(build, Workshop)
    assert len(learner.critic.starts) == 0
    learner.critic.observe(batch)
    steps = learner.critic.replay.oldest_first()
    assert np.array_equal(steps.state, batch.state[:, :4])
    arrivals = steps.flows.reshape(len(steps), -1) @ learner.critic.module.arrivals()
    assert arrivals == pytest.approx(batch.new_state[:, 4:], abs=1e-6)
    assert np.array_equal(learner.critic.starts, batch.state[batch.state[:, 0] == 1, 4:])
    rewards = batch.team_rewards
    assert np.allclose(
        learner.critic.module.scale.numbers(), [rewards.mean(axis=0), rewards.std(axis=0)]
    )
    error = learner.metrics.latest["critic", "held_out_error"]
    assert error == pytest.approx(rewards.std(axis=0).max(), rel=1e-4)
    learner.updates, batch.team_rewards = 2, rewards + 4
    for learner.steps in (0, 10**4):  # Only the first is within the warm-up.
        learner.critic.observe(batch)
        assert learner.critic.module.scale.numbers()[0] == pytest.approx(rewards.mean(axis=0) + 2)


def test_the_flow_critics_gradient_is_the_miss_in_each_probability(build):
    learner, _ = untrained(build, Workshop)
    scores = torch.tensor([[[0.5], [0.0]]] * 2, requires_grad=True)
    flows, rewards = torch.tensor([[[0.02], [0.02]]] * 2), torch.tensor([[3.0, 0], [-3, 0]])
    loss = learner.compute_loss_for_module(batch=(rewards / 3, flows), fwd_out=(rewards, scores))
    assert loss.item() == pytest.approx(2 + 0.02, abs=2e-4)
    miss = torch.tensor(sparsemax(scores.numpy(force=True)) - 0.5)
    assert torch.allclose(torch.autograd.grad(loss, scores)[0], miss * 0.04**0.5 / 2)


def test_flow_actors_learn_a_strategy_for_each_time_and_state_alone(build):
    learner, batch = untrained(build, Workshop, num_epochs=150, lr=0.05)
    learner.updates, learner.learn = 0, lambda _: None
    learner.update(batch.to_batch(learner.module_ids))  # Sets the rates.
    scramble(learner.team_modules[0])
    first = np.linspace(0.2, 0.8, 8)
    critic, x = learner.critic, np.column_stack([first, 1 - first])
    critic.observe(batch)
    targets = [team._replace(probs=x) for team in critic.solve(critic.stage_games())]
    learner.fit_actors(critic.actor_batch(targets))
    entropy = -np.mean(first * np.log(first)) * 2
    assert learner.metrics.latest["north", "total_loss"] == pytest.approx(entropy, abs=0.01)
    found = learner.team_modules[0].network().strategies(batch.obs[0].reshape(-1, 10))
    wanted = first.reshape(4, 2)[batch.state[:, :4].argmax(axis=1)]
    assert found[:, 0] == pytest.approx(wanted.ravel(), abs=0.02)


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=7))
def test_sparsemax_is_the_nearest_point_of_the_simplex(scores):
    level = brentq(lambda x: np.maximum(np.array(scores) - x, 0).sum() - 1, -4, 2)
    probs = sparsemax(np.float32(scores).reshape(1, -1, 1)).ravel()
    assert probs.tolist() == pytest.approx(np.maximum(np.array(scores) - level, 0), abs=1e-5)


def test_the_flow_critics_scale_moves_until_the_first_games_have_ended(build):
    learner, batch = untrained(build, Workshop, num_envs_per_env_runner=512, train_batch_size=512)
    learner.steps = 3 * 512  # Each game is at the last of its four steps.
    learner.critic.observe(batch)
    assert learner.critic.module.scale.numbers()[0] == pytest.approx(
        batch.team_rewards.mean(axis=0)
    )


def test_the_flow_critic_keeps_old_steps_when_it_finds_new_moves(build):
    learner, batch = untrained(build, Workshop, replay_capacity=1000)
    stay = np.eye(2, dtype=int)[:, None]
    still = replace(batch, flows=[counts[..., None] * stay for counts in batch.counts])
    for steps in (still, batch):
        learner.critic.observe(steps)
    kept = learner.critic.replay.oldest_first()
    arrivals = kept.flows.reshape(len(kept), -1) @ learner.critic.module.arrivals()
    assert arrivals == pytest.approx(np.vstack([batch.state, batch.new_state])[:, 4:], abs=1e-6)
    assert learner.critic.starts.sum(axis=1) == pytest.approx(2)


def test_the_flow_critic_learns_the_rewards_and_where_agents_go(build):
    algorithm = build(
        Workshop, steps=10**6, params={"team_sizes": (60, 50)}, num_epochs=20, **SMALL
    )
    learner = learner_of(algorithm)
    for _ in range(4):
        algorithm.training_step()
    steps = learner.critic.replay.sample(200, learner.rng)
    shares = steps.flows.sum(axis=1)
    _, scores, _ = learner.critic.view(learner.critic.module.mean_net).trace(steps.state, shares)
    assert np.abs(shares[:, None] * sparsemax(scores) - steps.flows).mean() < 0.02
    assert learner.metrics.latest["critic", "held_out_error"] < 0.5 * steps.rewards.std()


def imagined_grads(critic, starts, profile, gamma):
    """Autograd's, of each team's return from each time on, along an episode with no luck."""
    states, shares, paid = torch.tensor(starts[:1]), [], []
    for clock, x in zip(torch.eye(len(profile)), torch.tensor(profile).float().requires_grad_()):
        shares.append(states @ critic.state_of.T * x)
        rewards, scores = critic.predict(clock[None], shares[-1], critic.mean_net)
        sums = scores.sort(dim=1, descending=True).values.cumsum(dim=1) - 1
        level = (sums / torch.arange(1, scores.shape[1] + 1)[:, None]).amax(dim=1, keepdim=True)
        flows = shares[-1][:, None] * (scores - level).relu()
        reached = critic.targets[: critic.branches].flatten()
        states = torch.zeros_like(states).index_add(1, reached, flows.flatten(1))
        paid.append(rewards[0])
    grads = np.zeros(profile.shape)
    for time, team in np.ndindex(len(profile), critic.team_of.shape[1]):
        later = sum(gamma**k * rewards[team] for k, rewards in enumerate(paid[time:]))
        (found,) = torch.autograd.grad(later, shares[time], retain_graph=True)
        grads[time] += (found[0] * critic.team_of[:, team]).numpy()
    return grads


@pytest.mark.parametrize("compiled", [True, False])
def test_gains_along_imagined_episodes_are_autograds(compiled, build):
    algorithm = build(Lopsided, gamma=0.8, compiled=compiled, **SMALL)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    learner.updates = 1
    torch.manual_seed(0)
    learner.critic.observe(batch)
    with torch.no_grad():
        for weights in learner.critic.module.mean_net.parameters():
            weights += 0.3 * torch.randn(weights.shape)
    learner.critic.starts = learner.critic.starts[:1]
    games = learner.critic.stage_games()
    games._sizes = np.inf * games._sizes
    profile = games.project(
        np.random.default_rng(0).random(learner.critic.equilibria.strategies.shape)
    )
    wanted = imagined_grads(learner.critic.module, learner.critic.starts, profile, 0.8)
    assert learner.critic.module.branches == 3
    assert games.gains(profile, 0, np.inf) == pytest.approx(wanted, abs=1e-4 * np.ptp(wanted))


def test_exact_rewards_leave_the_compiled_loss_at_its_floor(build):
    """An untrained critic says zero."""
    learner, batch = untrained(build, Workshop, standardise=False)
    learner.critic.observe(replace(batch, team_rewards=0 * batch.team_rewards))
    loss = learner.critic.error(
        learner.critic.view(learner.critic.module.net), learner.critic.replay.oldest_first()
    )
    assert loss == pytest.approx(2 * 0.02)
