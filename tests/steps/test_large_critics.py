"""The steps of the factored critic and the flow critic."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import team_symmetric_envs as tse
from rllib_delac.algorithms.delac import by_shares
from rllib_delac.algorithms.factored.critic import log_loss, move_loss
from rllib_delac.algorithms.factored.learner import Steps
from rllib_delac.algorithms.flows.network import sparsemax
from rllib_delac.runtime.private_api import local_learner
from tests.own_scenarios import Duel
from tests.own_state_games import Lopsided, Workshop
from tests.steps.test_learners import scramble

COUNTED = "equilibrium_switches", "unsolved_stage_games"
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


@pytest.mark.parametrize(("capacity", "held"), [(3000, 3000), (0, 256)])
def test_the_factored_critics_replay_holds_its_capacity_or_else_a_batch(capacity, held, build):
    learner, _ = untrained(build, Duel, replay_capacity=capacity)
    assert learner.replay._rows.shape[:2] == (15, held // 15)


def test_the_factored_critic_decays_for_each_step_of_a_fit(build, monkeypatch):
    learner, batch = untrained(build, Duel, num_epochs=4, critic_lr=0.01)
    monkeypatch.setattr(learner, "descend", lambda losses: None)
    learner.remember(batch)
    learner.critic.net.curved.data.fill_(1)
    learner.fit_outcomes()
    shared, offset = learner.critic.net.curved[:2, 0].tolist()
    assert np.log([shared, offset]) == pytest.approx([-3 * 0.04, -5 * 0.04], rel=1e-4)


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
    assert len(learner.starts) == 0
    learner.remember(batch)
    steps = learner.replay.oldest_first()
    assert np.array_equal(steps.state, batch.state[:, :4])
    arrivals = steps.flows.reshape(len(steps), -1) @ learner.critic.arrivals()
    assert arrivals == pytest.approx(batch.new_state[:, 4:], abs=1e-6)
    assert np.array_equal(learner.starts, batch.state[batch.state[:, 0] == 1, 4:])
    rewards = batch.team_rewards
    assert np.allclose(learner.critic.scale.numbers(), [rewards.mean(axis=0), rewards.std(axis=0)])
    error = learner.metrics.latest["critic", "held_out_error"]
    assert error == pytest.approx(rewards.std(axis=0).max(), rel=1e-4)
    learner.updates, batch.team_rewards = 2, rewards + 4
    for learner.steps in (0, 10**4):  # Only the first is within the warm-up.
        learner.remember(batch)
        assert learner.critic.scale.numbers()[0] == pytest.approx(rewards.mean(axis=0) + 2)


def test_the_flow_critics_slope_is_the_miss_in_each_chance(build):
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
    learner.update(batch.to_batch(learner.info.module_ids))  # Sets the rates.
    scramble(learner.team_modules[0])
    first = np.linspace(0.2, 0.8, 8)
    learner.fit_actors(None, [np.column_stack([first, 1 - first])] * 2, None)
    entropy = -np.mean(first * np.log(first)) * 2
    assert learner.metrics.latest["north", "total_loss"] == pytest.approx(entropy, abs=0.01)
    found = learner.team_modules[0].network().strategies(batch.obs[0].reshape(-1, 10))
    wanted = first.reshape(4, 2)[batch.state[:, :4].argmax(axis=1)]
    assert found[:, 0] == pytest.approx(wanted.ravel(), abs=0.02)


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=7))
def test_sparsemax_is_the_nearest_point_of_the_simplex(scores):
    level = brentq(lambda x: np.maximum(np.array(scores) - x, 0).sum() - 1, -4, 2)
    chances = sparsemax(np.float32(scores).reshape(1, -1, 1)).ravel()
    assert chances.tolist() == pytest.approx(np.maximum(np.array(scores) - level, 0), abs=1e-5)


@given(st.integers(0, 999))
def test_the_move_loss_is_the_ranked_probability_score(seed):
    rng = np.random.default_rng(seed)
    chances, levels, reached = rng.dirichlet(np.ones(3)), 4 * rng.random(3), rng.integers(5)
    below = np.cumsum(chances @ np.maximum(1 - np.abs(levels[:, None] - np.arange(5)), 0))
    expected = np.square(below - (np.arange(5) >= reached)).sum()
    branches = (torch.tensor(x)[None, :, None] for x in (chances, levels))
    assert move_loss(*branches, torch.tensor([[reached]]))[0].item() == pytest.approx(expected)


@given(st.integers(0, 999))
def test_the_true_chances_are_where_the_log_loss_is_least(seed):
    rng = np.random.default_rng(seed)
    chances, levels = rng.dirichlet(np.ones(3)), 4 * rng.random(3)
    true = torch.tensor(chances @ np.maximum(1 - np.abs(levels[:, None] - np.arange(5)), 0))

    def expected(*branches):
        each = (torch.tensor(x)[None, :, None].expand(1, 3, 5) for x in branches)
        return log_loss(*each, torch.arange(5)[None])[0] @ true

    for nudge in rng.normal(0, 0.01, (8, 3)):
        assert expected(chances, (levels + nudge).clip(0, 4)) >= expected(chances, levels) - 1e-9


def test_exact_predictions_leave_the_factored_loss_at_its_floor(build):
    learner, _ = untrained(build, Duel)
    rewards, levels = torch.ones(2, 1), torch.ones(2, 3, 1)
    predicted = rewards, torch.full((2, 3, 1), 1 / 3), levels
    loss = learner.compute_loss_for_module(batch=Steps(rewards, levels[:, 0]), fwd_out=predicted)
    assert loss.item() == pytest.approx(0.7 * 2 * 0.02)


def test_the_unit_of_gains_is_found_anew_after_each_doubling_of_updates(build):
    (learner, _), anew = untrained(build, Duel), []
    for learner.updates in range(1, 10):
        before = learner.stages.unit
        anew += [learner.updates] * (learner.stage_games().unit is not before)
    assert anew == [1, 2, 4, 8]


def test_factored_nashq_plays_its_stage_answers_and_counts_their_jumps(build):
    algorithm = build(Duel, "nashq", **SMALL)
    learner = local_learner(algorithm)
    learner.stages.strategies[:4, :3] = 1, 0, 0
    algorithm.training_step()
    assert np.allclose(learner.policy(), learner.stages.strategies)
    counted = [learner.metrics.latest["critic", x] for x in COUNTED]
    assert counted == [4, 0] and learner.metrics.latest["critic", "critic_regret"] >= 0


def test_the_flow_critic_keeps_old_steps_when_it_finds_new_moves(build):
    learner, batch = untrained(build, Workshop, replay_capacity=1000)
    stay = np.eye(2, dtype=int)[:, None]
    still = replace(batch, flows=[counts[..., None] * stay for counts in batch.counts])
    for steps in (still, batch):
        learner.remember(steps)
    kept = learner.replay.oldest_first()
    arrivals = kept.flows.reshape(len(kept), -1) @ learner.critic.arrivals()
    assert arrivals == pytest.approx(np.vstack([batch.state, batch.new_state])[:, 4:], abs=1e-6)
    assert learner.starts.sum(axis=1) == pytest.approx(2)


def test_the_flow_critic_learns_the_rewards_and_where_agents_go(build):
    algorithm = build(
        Workshop, steps=10**6, params={"team_sizes": (60, 50)}, num_epochs=20, **SMALL
    )
    learner = local_learner(algorithm)
    for _ in range(4):
        algorithm.training_step()
    steps = learner.replay.sample(200, learner.rng)
    shares = steps.flows.sum(axis=1)
    _, scores, _ = learner.view(learner.critic.mean_net).trace(steps.state, shares)
    assert np.abs(shares[:, None] * sparsemax(scores) - steps.flows).mean() < 0.02
    assert learner.metrics.latest["critic", "held_out_error"] < 0.5 * steps.rewards.std()


def imagined_slopes(critic, starts, profile, gamma):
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
    slopes = np.zeros(profile.shape)
    for time, team in np.ndindex(len(profile), critic.team_of.shape[1]):
        later = sum(gamma**k * rewards[team] for k, rewards in enumerate(paid[time:]))
        (found,) = torch.autograd.grad(later, shares[time], retain_graph=True)
        slopes[time] += (found[0] * critic.team_of[:, team]).numpy()
    return slopes


@pytest.mark.parametrize("compiled", [True, False])
def test_gains_along_imagined_episodes_are_autograds(compiled, build):
    algorithm = build(Lopsided, gamma=0.8, compiled=compiled, **SMALL)
    learner, batch = local_learner(algorithm), algorithm._sample()
    learner.updates = 1
    torch.manual_seed(0)
    learner.remember(batch)
    with torch.no_grad():
        for weights in learner.critic.mean_net.parameters():
            weights += 0.3 * torch.randn(weights.shape)
    learner.starts = learner.starts[:1]
    games = learner.critic_games(batch)
    games._sizes = np.inf * games._sizes
    profile = games.project(np.random.default_rng(0).random(learner.stages.strategies.shape))
    wanted = imagined_slopes(learner.critic, learner.starts, profile, 0.8)
    assert learner.critic.branches == 3
    assert games.gains(profile, 0, np.inf) == pytest.approx(wanted, abs=1e-4 * np.ptp(wanted))


def test_exact_rewards_cost_the_floor_on_both_compiled_paths(build):
    """An untrained critic says zero. The root's slope has no limit there but for the floor."""
    learner, batch = untrained(build, Workshop, standardise=False)
    learner.remember(replace(batch, team_rewards=0 * batch.team_rewards))
    loss = learner.flow_error(learner.view(learner.critic.net), learner.replay.oldest_first())
    assert loss == pytest.approx(2 * 0.02)
    learner, _ = untrained(build, Duel)
    given = np.zeros(1, int), np.full((1, 6), 1 / 3, np.float32)
    exact, missed = (
        learner._loss(*given, np.full((1, 2), paid, np.float32), np.zeros((1, 2), np.float32))
        for paid in (0, 0.015)
    )
    assert missed - exact == pytest.approx(0.7 * 2 * (0.025 - 0.02), rel=1e-3)
