"""The factored critic: its replay, its loss and its stage equilibria."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from rllib_delac import Targets
from tests import driver
from tests.driver import PLAIN, RAW, numbers, paying
from tests.inside import rules_of
from tests.own_scenarios import Duel
from tests.training.test_large_teams import Orchard

SMALL = {"hidden_layers": (8, 8), "params": {"team_sizes": (60, 50)}}
STILL = SMALL | driver.STILL | driver.STILL_CRITIC
RATE = "default_optimizer_learning_rate"


def edit(critic, **arrays):
    """Changes what a checkpoint would hold of the stage equilibria."""
    state = critic.get_state()
    for name, array in arrays.items():
        state["equilibria"][name] = np.array(array, float)
    critic.set_state(state)


def replayed(run, batch):
    """The first team's rewards, and the next levels, that an update fits."""
    wanted = run.losses("critic", batch)[0].batch
    return numbers(wanted.rewards[0]), numbers(wanted.reached).T


def test_it_remembers_where_each_step_led_and_learns_each_states_reward(drive):
    run = drive(Duel, num_epochs=60, critic_lr=0.03, **SMALL | PLAIN | RAW)
    seen = tse.parallel_env(Duel).state_observations
    state, reached = (
        (x[:, None] == seen).all(axis=2).argmax(axis=1)
        for x in (run.batch.state, run.batch.new_state)
    )
    first, *_, last = run.losses("critic", paying(run.batch, state / 7))
    kept = np.vstack([7 * numbers(first.batch.rewards[0]), numbers(first.batch.reached)]).T
    assert set(map(tuple, kept.round())) <= set(zip(state, *np.divmod(reached, 3)))
    errors = numbers(last.fwd_out[0] - last.batch.rewards)
    assert errors.std() < 0.2 * np.std(state / 7)


def test_its_scale_is_that_of_the_first_rewards_and_then_stands_still(drive):
    run, means = drive(Duel, **STILL), []
    for level in range(12):
        run.observe(paying(run.batch[:2], level + np.array([-2, 2])))
        means.append(run.scale("critic")[0, 0])
    assert means[:3] == pytest.approx([0, 0.5, 1]) and means[-1] == means[-2]
    assert run.scale("critic")[1] == pytest.approx(2)


def test_its_test_is_of_its_whole_q_value(drive):
    run = drive(Duel, gamma=0.5, **STILL)
    edit(run.critic, values=np.full((15, 2), 8))  # Equal everywhere, so they cancel from the error.
    error = run.observe()["critic", "held_out_error"]
    assert error == pytest.approx(np.sqrt(np.square(run.batch.team_rewards).mean(axis=0)).max())


def test_games_come_from_a_running_mean_that_at_first_keeps_up(drive):
    run, gaps = drive(Duel, **STILL), []
    module = run.modules["critic"]
    for wait in (0, 40):
        for _ in range(wait):
            run.instead(len)
        module.set_state({"net.constant": module.get_state()["net.constant"] + 1})
        run.update()
        gaps.append(
            (module.get_state()["net.constant"] - module.get_state()["mean_net.constant"]).mean()
        )
    assert gaps[0] == 0 and 0.5 < gaps[1] < 1


@pytest.mark.parametrize(("capacity", "held"), [(4 * 15, 4), (0, 256 // 15)])
def test_a_common_state_never_pushes_out_a_rare_one(capacity, held, drive):
    """Each state gets its part of the replay's capacity, or else of a batch."""
    run = drive(Duel, replay_capacity=capacity, train_batch_size=256, **STILL | PLAIN | RAW)
    rare = (run.batch.state != run.batch.state[0]).any(axis=1).argmax()
    rewards, _ = replayed(run, paying(run.batch[[rare, *[0] * 30]], np.arange(31)))
    assert set(rewards) == {0, *range(31 - held, 31)}


def test_its_curved_part_decays_for_each_step_of_a_fit(drive):
    logs = []
    for epochs, rate in ((4, 0.01), (8, 0.01), (4, 0.03)):
        run = drive(Duel, num_epochs=epochs, critic_lr=rate, **SMALL)
        module, run.critic.descend = run.modules["critic"], lambda loss: None
        module.set_state({"net.curved": np.ones_like(module.get_state()["net.curved"])})
        run.update()
        logs.append(np.log(module.get_state()["net.curved"][:2, 0]))
    assert logs[0][1] < logs[0][0] < 0  # What the teams share decays the least.
    assert np.array(logs) == pytest.approx(np.outer([1, 2, 3], logs[0]), rel=1e-3)


def test_its_regret_is_the_worst_teams_mean_in_payoffs(drive):
    run, gains = drive(Duel, **STILL), np.tile([6.0, 0, 0, 0, 0, 0], (15, 1))
    gains[:5, 3:] = 0, 0, 3
    for _ in range(3):  # This update keeps the unit of gains.
        run.instead(len)
    edit(run.critic, gains=gains, unit=np.repeat([1.0, 10], 3))
    assert run.critic.regret(run.critic.stage_games()) == pytest.approx(10 * 2 * 5 / 15)


def test_the_unit_of_gains_is_found_anew_after_each_doubling_of_updates(drive):
    run, anew = drive(Duel, **STILL), []
    for update in range(1, 10):
        edit(run.critic, unit=np.full(6, 123))
        games, _ = run.instead(lambda _: run.critic.stage_games())
        anew += [update] * (123 not in games.unit)
    assert anew == [1, 2, 4, 8]


@pytest.mark.parametrize("states", [15, 1100])
def test_actors_are_fitted_most_where_they_are_furthest_off(states, drive):
    @dataclass(kw_only=True)
    class Forest(Orchard):
        levels = {"trees": states}

    run = drive(Forest, critic="factored", hidden_layers=(8, 8))
    ((obs, probs, weights),) = run.instead(lambda _: run.critic.solve(run.critic.stage_games()))[0]
    probs = np.full(probs.shape, 1 / 3)
    probs[4] = 1, 0, 0
    ((seen, x, weights),) = run.critic.actor_batch([Targets(obs, probs, weights)])
    there = (seen == obs[4]).all(axis=(1, 2))
    assert len(seen) <= 1024 and (x[there] == probs[4]).all() and (x[~there] == 1 / 3).all()
    assert 0.5 < weights[there].sum() / weights.sum() < 0.9


def test_the_actors_rate_falls_after_the_critics(drive):
    run = drive(Duel, lr=1.0, critic_lr=1.0, lr_decay=0.01, **SMALL)
    middle, end = (run.instead(len, progress=progress)[1] for progress in (0.5, 1))
    assert middle["critic", RATE] == pytest.approx(0.505) and middle["blue", RATE] > 0.99
    assert end["blue", RATE] == pytest.approx(0.01)


@pytest.fixture
def loss(drive):
    """The loss of one step of one variable, whose branches have these probabilities and levels."""
    run = drive(Orchard, hidden_layers=(8, 8), **PLAIN)
    wanted = run.losses("critic")[0].batch

    def of(probs, levels, reached, progress=0.0, miss=0.0):
        run.instead(len, progress=progress)
        branches = (torch.as_tensor(x)[None, :, None] for x in (probs, levels))
        step = wanted._replace(rewards=torch.zeros(1, 1), reached=torch.tensor([[reached]]))
        return run.critic.loss((torch.tensor([[miss]]), *branches), step)

    return of


def spread_over_levels(probs, levels):
    return probs @ np.maximum(1 - np.abs(levels[:, None] - np.arange(4)), 0)


@given(st.integers(0, 999))
def test_the_early_loss_of_a_move_is_in_proportion_to_its_ranked_probability_score(loss, seed):
    rng = np.random.default_rng(seed)
    probs, levels = rng.dirichlet(np.ones(3)), 3 * rng.random(3)
    below = spread_over_levels(probs, levels).cumsum()
    scores = [np.square(below - (np.arange(4) >= reached)).sum() for reached in range(4)]
    found = np.array([loss(probs, levels, k) - loss([1.0], [1.0], 1) for k in range(4)])
    assert found / found.sum() == pytest.approx(scores / np.sum(scores), abs=1e-5)


@given(st.integers(0, 999), st.sampled_from([0, 1]))
def test_the_true_probabilities_of_moves_are_where_learning_rests(loss, seed, progress):
    rng = np.random.default_rng(seed)
    logits, levels = (torch.tensor(3 * rng.random(3), requires_grad=True) for _ in range(2))
    probs = logits.softmax(dim=0)
    true = spread_over_levels(numbers(probs), numbers(levels))
    losses = torch.stack([loss(probs, levels, k, progress) for k in range(4)])
    for truth, rests in ((true, True), (np.roll(true, 1), False)):
        grads = torch.autograd.grad(
            losses @ torch.tensor(truth), (logits, levels), retain_graph=True
        )
        assert (torch.cat(grads).abs().max() < 1e-5) == rests


def test_the_log_score_comes_in_slowly_and_is_whole_from_half_way(loss):
    start, early, half, end = (loss([1.0], [0.0], 2, progress) for progress in (0, 0.25, 0.5, 1))
    assert start < early < (start + half) / 2 and half == end


def test_a_tiny_miss_in_a_reward_has_a_tiny_gradient_and_a_large_one_counts_as_it_is(loss):
    exact, tiny, large, larger = (loss([1.0], [1.0], 1, miss=x) for x in (0.0, 1e-3, 10.0, 20.0))
    assert 0 < (tiny - exact) / 1e-3 < 0.1 * (larger - large) / 10
    assert larger / large == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("paid", [0, 0.015])
def test_the_compiled_loss_has_the_same_floor(paid, drive):
    runs = [drive(Duel, compiled=compiled, **STILL | RAW) for compiled in (True, False)]
    fast, plain = (run.update(paying(run.batch, paid))["critic", "critic_error"] for run in runs)
    assert fast == pytest.approx(plain, abs=1e-4)


def test_a_level_that_the_critic_ruled_out_pulls_a_branch_back_into_range(loss):
    def pull(second_branch):
        levels = torch.tensor([-0.5, second_branch], requires_grad=True)
        return -torch.autograd.grad(loss([0.5, 0.5], levels, 1), levels)[0][0]

    assert 0 < 10 * pull(1.0) < pull(0.0)


def test_factored_nashq_plays_its_stage_answers_and_counts_their_jumps(drive):
    run, strategies = drive(Duel, "nashq", **SMALL), np.full((15, 6), 1 / 3)
    strategies[:4, :3] = 1, 0, 0
    edit(run.critic, strategies=strategies)
    metrics, seen = run.update(), tse.parallel_env(Duel).state_observations
    played = np.hstack([run.probs(team, seen) for team in range(2)])
    assert played == pytest.approx(run.critic.get_state()["equilibria"]["strategies"], abs=1e-6)
    counted = [metrics["critic", x] for x in ("equilibrium_switches", "unsolved_stage_games")]
    assert counted == [4, 0] and metrics["critic", "critic_regret"] >= 0


def test_an_action_that_pays_only_once_a_few_play_it_is_tried_again(drive):
    @dataclass(kw_only=True)
    class DeadZone(Orchard):
        def play(self, state, counts):
            ((plant, _, rest),) = self.shares(counts)
            return [np.maximum(plant - 0.01, 0) - 0.1 * plant - plant**2 - rest], state

    run = drive(Orchard, initial_strategies=[[0, 1, 0]], hidden_layers=(8, 8))
    kind = type(run.instead(lambda _: run.critic.stage_games())[0])
    games = kind(rules_of(DeadZone()), np.random.default_rng(0))
    for progress in np.linspace(0.61, 1, 120):
        (targets,), _ = run.instead(lambda _: run.critic.solve(games), progress=progress)
    assert targets.probs[:, 0] == pytest.approx(0.45, abs=0.03)
