"""The flow critic: its replay, its loss and its gradients."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from tests.driver import PLAIN, RAW, numbers, paying, scramble
from tests.inside import without_luck
from tests.own_state_games import Lopsided, Workshop
from tests.steps.test_factored_critic import SMALL, STILL


def arrivals(run, flows):
    """The share of its team that reaches each state, from the shares on the branches (B, K, C)."""
    reached = run.modules["critic"].get_state()["targets"][: flows.shape[1]]
    return flows.reshape(len(flows), -1) @ np.eye(4)[reached.ravel()]


def numbered(batch, first=0):
    return paying(batch, first + np.arange(len(batch)))


def test_it_remembers_where_agents_arrived_and_keeps_old_steps_when_it_finds_new_moves(drive):
    run = drive(Workshop, replay_capacity=1000, **STILL | PLAIN | RAW)
    batch, stay = run.batch, np.eye(2, dtype=int)[:, None]
    run.observe(numbered(replace(batch, flows=[x[..., None] * stay for x in batch.counts])))
    paid, flows = map(numbers, run.losses("critic", numbered(batch, len(batch)))[0].batch)
    steps, shares = paid[:, 0].astype(int), np.vstack([batch.state, batch.new_state])[:, 4:]
    assert steps.min() < len(batch) <= steps.max()
    assert arrivals(run, flows) == pytest.approx(shares[steps], abs=1e-6)


def test_imagined_episodes_begin_as_played_ones_did(drive):
    run = drive(Workshop, **STILL)
    assert len(run.critic.get_state()["starts"]) == 0
    run.observe()
    first = run.batch.state[run.batch.state[:, 0] == 1, 4:]
    assert np.array_equal(run.critic.get_state()["starts"], first)


@pytest.mark.parametrize(("games", "warm_up"), [(16, 1024), (512, 4 * 512)])
def test_its_scale_moves_until_the_first_games_have_ended(games, warm_up, drive):
    run = drive(Workshop, num_envs_per_env_runner=games, train_batch_size=512, **STILL)
    rewards = run.batch.team_rewards
    error = run.observe()["critic", "held_out_error"]
    assert error == pytest.approx(rewards.std(axis=0).max(), rel=1e-4)
    for steps in (warm_up - 1, warm_up):
        run.observe(paying(run.batch, rewards + 4), steps / run.algorithm.config.schedule_steps)
        wanted = rewards.mean(axis=0) + 2, rewards.std(axis=0)
        assert run.scale("critic") == pytest.approx(np.array(wanted), rel=1e-4)


@pytest.fixture
def critic(drive):
    return drive(Workshop, **STILL).critic


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=7), st.floats(0.01, 1))
def test_a_scores_gradient_is_the_miss_in_its_probability_by_sparsemax(critic, scores, share):
    level = brentq(lambda x: np.maximum(np.array(scores) - x, 0).sum() - 1, -4, 2)
    given = torch.tensor(scores).view(1, -1, 1).requires_grad_()
    flows, rewards = torch.full(given.shape, share / len(scores)), torch.tensor([[3.0, -1]])
    loss = critic.loss((rewards, given), (rewards / 3, flows))
    miss = np.maximum(np.array(scores) - level, 0) - 1 / len(scores)
    assert loss.item() == pytest.approx(2 + 2 / 3, abs=1e-3)
    found = numbers(torch.autograd.grad(loss, given)[0]).ravel()
    assert found == pytest.approx(miss * share**0.5, abs=1e-5)


def test_exact_rewards_leave_the_same_loss_on_both_paths(drive):
    runs = [drive(Workshop, compiled=compiled, **STILL | RAW) for compiled in (True, False)]
    fast, plain = (run.update(paying(run.batch, 0))["critic", "critic_error"] for run in runs)
    assert 0 < fast == pytest.approx(plain) and fast < 0.1


def test_its_actors_learn_a_strategy_for_each_time_and_state_alone(drive):
    run, first = drive(Workshop, num_epochs=150, lr=0.05, **SMALL), np.linspace(0.2, 0.8, 8)
    scramble(run.teams[0])

    def learn(batch):
        run.critic.observe(batch)
        found, x = run.critic.solve(run.critic.stage_games()), np.column_stack([first, 1 - first])
        run.learner.fit_actors(run.critic.actor_batch([team._replace(probs=x) for team in found]))

    entropy = -np.mean(first * np.log(first)) * 2
    assert run.instead(learn)[1]["north", "total_loss"] == pytest.approx(entropy, abs=0.01)
    wanted = first.reshape(4, 2)[run.batch.state[:, :4].argmax(axis=1)]
    assert run.probs(0, run.batch.obs[0])[..., 0] == pytest.approx(wanted, abs=0.02)


def test_it_learns_the_rewards_and_where_agents_go(drive):
    run = drive(Workshop, steps=10**6, num_epochs=20, **SMALL | PLAIN)
    for _ in range(3):
        run.algorithm.training_step()
    last = run.losses("critic")[-1]
    flows, scores = numbers(last.batch[1]), numbers(last.fwd_out[1])
    first = ((1 + scores[:, 0] - scores[:, 1]) / 2).clip(0, 1)  # Sparsemax, of two branches.
    assert np.abs(flows.sum(axis=1) * first - flows[:, 0]).mean() < 0.02
    assert last.metrics["critic", "held_out_error"] < 0.5 * run.batch.team_rewards.std()


def imagined_grads(module, start, profile, gamma):
    """Autograd's, of each team's return from each time on, along an episode with no luck."""
    states, shares, paid = torch.tensor(start[None]), [], []
    for clock, x in zip(torch.eye(len(profile)), torch.tensor(profile).float().requires_grad_()):
        shares.append(states @ module.state_of.T * x)
        rewards, scores = module.predict(clock[None], shares[-1], module.mean_net)
        sums = scores.sort(dim=1, descending=True).values.cumsum(dim=1) - 1
        level = (sums / torch.arange(1, scores.shape[1] + 1)[:, None]).amax(dim=1, keepdim=True)
        flows = shares[-1][:, None] * (scores - level).relu()
        reached = module.targets[: scores.shape[1]].flatten()
        states = torch.zeros_like(states).index_add(1, reached, flows.flatten(1))
        paid.append(rewards[0])
    assert scores.shape[1] == 3
    grads = np.zeros(profile.shape)
    for time, team in np.ndindex(len(profile), module.team_of.shape[1]):
        later = sum(gamma**k * rewards[team] for k, rewards in enumerate(paid[time:]))
        (found,) = torch.autograd.grad(later, shares[time], retain_graph=True)
        grads[time] += (found[0] * module.team_of[:, team]).numpy()
    return grads


@pytest.mark.parametrize("compiled", [True, False])
def test_gains_along_imagined_episodes_are_autograds(compiled, drive):
    run = drive(Lopsided, gamma=0.8, compiled=compiled, hidden_layers=(8, 8))
    run.observe()
    scramble(run.modules["critic"])
    state = run.critic.get_state()
    run.critic.set_state(state | {"starts": state["starts"][:1]})
    games = without_luck(run.critic.stage_games())
    profile = games.project(
        np.random.default_rng(0).random(state["equilibria"]["strategies"].shape)
    )
    wanted = imagined_grads(run.modules["critic"], state["starts"][0], profile, 0.8)
    assert games.gains(profile, 0, np.inf) == pytest.approx(wanted, abs=1e-4 * np.ptp(wanted))
