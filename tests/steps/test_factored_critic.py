"""The steps of the factored critic."""

from collections import namedtuple
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from rllib_delac import Targets
from rllib_delac.critics.factored import critic as factored
from rllib_delac.critics.factored.module import log_loss, move_loss
from team_symmetric_envs.equilibria.sampled.field import Field
from tests.inside import learner_of, sampled
from tests.own_scenarios import Duel
from tests.training.test_large_teams import Orchard

Steps = namedtuple("Steps", "rewards reached")
COUNTED = "equilibrium_switches", "unsolved_stage_games"
SMALL = {"hidden_layers": (8, 8)}


def untrained(build, source, **settings):
    algorithm = build(source, params={"team_sizes": (60, 50)}, **SMALL | settings)
    learner = learner_of(algorithm)
    learner.updates = 1
    return learner, sampled(algorithm)


def test_the_factored_critic_remembers_each_step_under_its_state(build):
    learner, batch = untrained(build, Duel)
    learner.critic.observe(batch)
    seen = tse.parallel_env(Duel).state_observations
    state, reached = (
        (x[:, None] == seen).all(axis=2).argmax(axis=1) for x in (batch.state, batch.new_state)
    )
    states, rows = learner.critic.replay.sample(50, learner.rng)
    played = np.column_stack([state, batch.team_rewards, *np.divmod(reached, 3)])
    kept = np.column_stack([states, rows[:, 6:]])
    assert np.isclose(kept[:, None], played, atol=1e-5).all(axis=2).any(axis=1).all()
    rewards = batch.team_rewards
    assert np.allclose(
        learner.critic.module.scale.numbers(), [rewards.mean(axis=0), rewards.std(axis=0)]
    )
    for learner.updates in (4, 5):  # The scale stands still after four updates.
        batch.team_rewards = rewards + 4
        learner.critic.observe(batch)
        assert learner.critic.module.scale.numbers()[0] == pytest.approx(rewards.mean(axis=0) + 1)


def test_the_factored_critics_test_is_of_its_whole_q_value(build):
    learner, batch = untrained(build, Duel, gamma=0.5)
    learner.critic.equilibria.values[:] = 8  # Equal everywhere, so they cancel from the error.
    learner.critic.observe(batch)
    error = learner.metrics.latest["critic", "held_out_error"]
    assert error == pytest.approx(np.sqrt(np.square(batch.team_rewards).mean(axis=0)).max())


def test_a_factored_fit_lowers_the_loss_and_its_running_mean_follows(build):
    algorithm, errors = build(Duel, num_epochs=30, **SMALL), []
    learner = learner_of(algorithm)
    for _ in range(2):
        algorithm.training_step()
        errors.append(learner.metrics.latest["critic", "critic_error"])
    assert errors[1] < errors[0]
    assert torch.equal(learner.critic.module.mean_net.constant, learner.critic.module.net.constant)
    learner.updates = 40
    learner.critic.module.net.constant.data += 1
    learner.critic.update_mean_net(0.02)
    gap = learner.critic.module.net.constant - learner.critic.module.mean_net.constant
    assert gap.numpy(force=True) == pytest.approx(0.75)


@pytest.mark.parametrize(("capacity", "held"), [(3000, 3000), (0, 256)])
def test_the_factored_critics_replay_holds_its_capacity_or_else_a_batch(capacity, held, build):
    learner, _ = untrained(build, Duel, replay_capacity=capacity)
    assert learner.critic.replay._rows.shape[:2] == (15, held // 15)


def test_the_factored_critic_decays_for_each_step_of_a_fit(build, monkeypatch):
    learner, batch = untrained(build, Duel, num_epochs=4, critic_lr=0.01)
    monkeypatch.setattr(learner, "descend", lambda losses: None)
    learner.critic.observe(batch)
    learner.critic.module.net.curved.data.fill_(1)
    learner.critic.fit()
    shared, offset = learner.critic.module.net.curved[:2, 0].tolist()
    assert np.log([shared, offset]) == pytest.approx([-3 * 0.04, -5 * 0.04], rel=1e-4)


def test_the_factored_critics_regret_is_the_worst_teams_mean_in_payoffs(build):
    learner, _ = untrained(build, Duel)
    games = learner.critic.stage_games()
    games.unit = np.repeat([1.0, 10], 3)
    learner.critic.equilibria.gains[:] = [6, 0, 0, 0, 0, 0]
    learner.critic.equilibria.gains[:5, 3:] = 0, 0, 3
    assert learner.critic.regret(games) == pytest.approx(10 * 2 * 5 / 15)


@pytest.mark.parametrize("most", [1024, 14])
def test_actors_are_fitted_most_where_they_are_furthest_off(most, build, monkeypatch):
    (learner, _), given = untrained(build, Duel), []
    monkeypatch.setattr(factored, "MAX_FITTED_STATES", most)
    wanted = np.full((2, 15, 3), 1 / 3)
    wanted[:, 4] = 1, 0, 0
    seen = learner.critic.observations[:, None]
    for _ in range(200):
        obs, x, w = learner.critic.actor_batch([Targets(seen, x, None) for x in wanted])[0]
        given.append((obs, x, w / w.sum()))
    there = [
        (w[(obs == seen[4]).all(axis=(1, 2))].sum(), (w * x).sum(axis=0)) for obs, x, w in given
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


@given(st.integers(0, 999))
def test_the_move_loss_is_the_ranked_probability_score(seed):
    rng = np.random.default_rng(seed)
    probs, levels, reached = rng.dirichlet(np.ones(3)), 4 * rng.random(3), rng.integers(5)
    below = np.cumsum(probs @ np.maximum(1 - np.abs(levels[:, None] - np.arange(5)), 0))
    expected = np.square(below - (np.arange(5) >= reached)).sum()
    branches = (torch.tensor(x)[None, :, None] for x in (probs, levels))
    assert move_loss(*branches, torch.tensor([[reached]]))[0].item() == pytest.approx(expected)


@given(st.integers(0, 999))
def test_the_true_probabilities_are_where_the_log_loss_is_least(seed):
    rng = np.random.default_rng(seed)
    probs, levels = rng.dirichlet(np.ones(3)), 4 * rng.random(3)
    true = torch.tensor(probs @ np.maximum(1 - np.abs(levels[:, None] - np.arange(5)), 0))

    def expected(*branches):
        each = (torch.tensor(x)[None, :, None].expand(1, 3, 5) for x in branches)
        return log_loss(*each, torch.arange(5)[None])[0] @ true

    for nudge in rng.normal(0, 0.01, (8, 3)):
        assert expected(probs, (levels + nudge).clip(0, 4)) >= expected(probs, levels) - 1e-9


def test_exact_predictions_leave_the_factored_loss_at_its_floor(build):
    learner, _ = untrained(build, Duel)
    rewards, levels = torch.ones(2, 1), torch.ones(2, 3, 1)
    predicted = rewards, torch.full((2, 3, 1), 1 / 3), levels
    loss = learner.compute_loss_for_module(batch=Steps(rewards, levels[:, 0]), fwd_out=predicted)
    assert loss.item() == pytest.approx(0.7 * 2 * 0.02)


def test_the_log_score_comes_in_slowly_and_is_whole_from_half_way(build):
    (learner, _), weights = untrained(build, Duel), []
    for progress in (0, 0.25, 0.5, 1):
        learner.steps = progress * learner.config.schedule_steps
        weights.append(learner.critic._placed)
    assert weights == pytest.approx([0, 0.25, 1, 1])


def test_the_unit_of_gains_is_found_anew_after_each_doubling_of_updates(build):
    (learner, _), anew = untrained(build, Duel), []
    for learner.updates in range(1, 10):
        before = learner.critic.equilibria.unit
        anew += [learner.updates] * (learner.critic.stage_games().unit is not before)
    assert anew == [1, 2, 4, 8]


def test_factored_nashq_plays_its_stage_answers_and_counts_their_jumps(build):
    algorithm = build(Duel, "nashq", **SMALL)
    learner = learner_of(algorithm)
    learner.critic.equilibria.strategies[:4, :3] = 1, 0, 0
    algorithm.training_step()
    assert np.allclose(learner.critic.policy(), learner.critic.equilibria.strategies)
    counted = [learner.metrics.latest["critic", x] for x in COUNTED]
    assert counted == [4, 0] and learner.metrics.latest["critic", "critic_regret"] >= 0


def test_the_compiled_loss_of_the_rewards_has_the_same_floor(build):
    """An untrained critic says zero."""
    learner, _ = untrained(build, Duel)
    given = np.zeros(1, int), np.full((1, 6), 1 / 3, np.float32)
    exact, missed = (
        learner.critic.error(
            *given, np.full((1, 2), paid, np.float32), np.zeros((1, 2), np.float32)
        )
        for paid in (0, 0.015)
    )
    assert missed - exact == pytest.approx(0.7 * 2 * (0.025 - 0.02), rel=1e-3)


def test_an_action_that_pays_only_once_a_few_play_it_is_tried_again(build):
    @dataclass(kw_only=True)
    class DeadZone(Orchard):
        def play(self, state, counts):
            ((plant, _, rest),) = self.shares(counts)
            return [np.maximum(plant - 0.01, 0) - 0.1 * plant - plant**2 - rest], state

    field = Field(DeadZone()._rules, np.random.default_rng(0))
    stages = learner_of(build(Orchard, initial_strategies=[[0, 1, 0]])).critic.equilibria
    for progress in np.linspace(0.61, 1, 120):
        stages.advance(field, progress)
    assert stages._mean[:, 0] == pytest.approx(0.45, abs=0.02)


def test_a_level_that_the_critic_ruled_out_pulls_a_branch_back_into_range(build):
    learner = learner_of(build(Orchard))

    def pull(second_branch):
        levels = torch.tensor([[[-0.5], [second_branch]]], requires_grad=True)
        predicted = torch.zeros(1, 1), torch.full((1, 2, 1), 0.5), levels
        step = Steps(torch.zeros(1, 1), torch.ones(1, 1))
        learner.compute_loss_for_module(batch=step, fwd_out=predicted).backward()
        return -levels.grad[0, 0, 0].item()

    assert 0 < pull(1.0) < factored.LEAK and pull(0.0) > 10 * pull(1.0)


def test_a_common_state_never_pushes_out_a_rare_one(build):
    learner, batch = untrained(build, Duel, replay_capacity=4 * 15)
    common, rare = batch[:1], batch[(batch.state != batch.state[0]).any(axis=1)][:1]
    for paid, step in enumerate([rare, *[common] * 20]):
        learner.critic.observe(replace(step, team_rewards=np.full((1, 2), paid - 1.0)))
    _, rows = learner.critic.replay.sample(200, learner.rng)
    assert set(rows[:, 6]) == {-1, 16, 17, 18, 19}
