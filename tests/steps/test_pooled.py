"""The pooled critic: its values, targets, replay and stage steps."""

from contextlib import nullcontext
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from rllib_delac import Targets, TrainingError
from tests import changing_envs as changing
from tests import driver
from tests.driver import RAW, made_up, paying, scramble, set_outputs
from tests.hidden_games import hidden
from tests.signal_games import SignalEnv, SignalGame
from tests.small_envs import Sign

SEEDS = st.integers(0, 2**32 - 1)
STILL = driver.STILL | driver.STILL_CRITIC | {"normalise_observations": False}
FORGETFUL = STILL | RAW | {"replay_capacity": 0}


def signals(players=2):
    """A one-shot game of two teams, in which each agent sees one of three signals."""
    rules = SignalGame("waves", players=players, signals=3, zero_sum=False, seed=0, actions=2)
    return partial(SignalEnv, rules)


def one_step(run, obs, actions):
    """A batch of the one step in which each team's agents see and play these."""
    counts = [np.eye(run.batch.counts[0].shape[2], dtype=int)[list(team)][None] for team in actions]
    return made_up(run.batch, 1, obs=[team[None] for team in obs], counts=counts)


def value(run, obs, actions):
    """What a critic that keeps no old steps says of this one."""
    outputs = run.fits(one_step(run, obs, actions))[-1].outputs[0]
    mean, deviation = run.scale("critic")
    return mean + deviation * outputs


def going_on(step):
    step.terminated[:] = step.done[:] = False
    step.new_obs = [obs[:, ::-1] for obs in step.obs[::-1]]
    step.new_agents = [np.ones_like(group) for group in step.new_agents]
    return step


@pytest.fixture
def sorters(drive):
    run = drive(changing.Sorters, minibatch_size=2, **FORGETFUL)
    scramble(run.modules["critic"])
    return run


@given(SEEDS)
def test_a_value_depends_on_who_saw_and_played_what_but_not_on_their_order(sorters, seed):
    """Agents who see the same are merged into one row. A tiny change keeps them apart."""
    rng = np.random.default_rng(seed)
    obs = [team[rng.integers(len(team))] for team in sorters.batch.obs]
    actions = [rng.integers(2, size=len(team)) for team in obs]
    orders = [rng.permutation(len(team)) for team in obs]
    apart = [np.float32(x[k] + 1e-5 * rng.random(x.shape)) for x, k in zip(obs, orders)]
    found = value(sorters, obs, actions)
    assert value(sorters, apart, map(np.take, actions, orders)) == pytest.approx(found, abs=0.02)
    actions[0][0] = 1 - actions[0][0]
    assert (value(sorters, obs, actions) != found).all()


def test_stage_payoffs_match_an_expansion_over_all_joint_actions(drive):
    run = drive(signals(), hidden_layers=[8], minibatch_size=2, **FORGETFUL)
    scramble(run.modules["critic"])
    seen = np.unique(run.batch.obs[0].reshape(-1, 5), axis=0)
    obs, probs = [seen[[0, 0]], seen[[1, 2]]], np.array([[0.3, 0.7], [0.9, 0.1], [0.4, 0.6]])
    values = {x: value(run, obs, [x[:2], x[2:]]) for x in product(range(2), repeat=4)}
    many = drive(signals(), hidden_layers=[8], minibatch_size=40_000, **FORGETFUL)
    many.modules["critic"].set_state(run.modules["critic"].get_state())
    many.update(one_step(run, obs, [[0, 0]] * 2))
    games = many.critic.stage_games()
    kinds = [(t.obs == seen).all(axis=2).argmax(axis=1) for t in many.critic.solve(games)]
    gains = games.gains([probs[own] for own in kinds])
    for agent, team, kind in ((0, 0, 0), (2, 1, 1), (3, 1, 2)):
        expected = np.zeros(2)
        for joint, paid in values.items():
            prob = np.delete(probs[[0, 0, 1, 2], joint], agent).prod()
            expected[joint[agent]] += prob * paid[team]
        (found,) = gains[team][kinds[team] == kind]
        assert np.diff(found) == pytest.approx(np.diff(expected), rel=0.05)


@pytest.mark.parametrize("players", [2, 9])
def test_the_critic_is_fitted_to_the_reward_and_its_targets_next_value(players, drive):
    run = drive(signals(players), initial_strategies=[[1, 0], [0, 1]], gamma=0.5, **FORGETFUL)
    ((online, _),) = run.modules["critic"].get_target_network_pairs()
    scramble(online)
    step = going_on(run.batch[[0]])
    v_t = value(run, [obs[0] for obs in step.new_obs], [[0] * players, [1] * players])
    scramble(online, seed=1)  # The target network became a copy in the first fit.
    assert run.fits(step)[0].targets[0] == pytest.approx(step.team_rewards[0] + 0.5 * v_t, abs=1e-3)


@pytest.mark.parametrize(("players", "drawn"), [(8, True), (9, False)])
def test_only_a_small_teams_next_actions_are_drawn(players, drawn, drive):
    run = drive(signals(players), gamma=0.5, **FORGETFUL)
    scramble(run.modules["critic"])
    assert (run.fits(going_on(run.batch[[0]]))[0].targets[:, 0].std() > 1e-4) == drawn


@pytest.mark.parametrize("span", [1, 3, None])
def test_targets_add_up_so_many_rewards_or_with_monte_carlo_all(span, drive):
    settings = {"return_steps": span} if span else {"critic_targets": "monte_carlo"}
    settings |= {"gamma": 0.5, "minibatch_size": 2000, "train_batch_size": 64}
    run = drive(changing.Shifts, **STILL | RAW | settings)
    for network in run.modules["critic"].get_target_network_pairs()[0]:
        set_outputs(network.head, 8)
    batch, wanted = paying(run.batch, np.random.default_rng(0).random(len(run.batch))), []
    for start in range(len(batch)):
        stop = min(start + (span or 99) - 1, start + batch.last[start:].argmax())
        paid = [*batch.team_rewards[start : stop + 1, 0], 8 * (not batch.terminated[stop])]
        wanted.append(np.polyval(paid[::-1], 0.5))
    gaps = np.abs(run.fits(batch)[0].targets - wanted)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-5


def test_the_scale_is_that_of_the_targets_so_far_and_only_the_first_fit_moves_values_with_it(drive):
    run = drive(signals(), minibatch_size=4000, replay_capacity=0, **STILL)
    step = [obs[0] for obs in run.batch.obs], [[0, 0]] * 2
    for level, mean in ((1, 1), (5, 3)):
        run.update(paying(run.batch[:2], level + np.array([-1, 1])))
        assert run.scale("critic")[0] == pytest.approx(mean, abs=0.1)
        assert (run.scale("critic")[1] > 1.5).all() == (level == 5)
    assert value(run, *step) == pytest.approx(1, abs=0.1)


def test_rescaling_changes_no_value_of_either_network(drive):
    run = drive(signals(), **STILL)
    scramble(module := run.modules["critic"])
    rows = [
        (driver.rows(obs[0]), torch.arange(2)[None], torch.tensor(counts[:1] / 2).float())
        for obs, counts in zip(run.batch.obs, run.batch.counts)
    ]

    def values():
        (mean, deviation), batch = run.scale("critic"), {"rows": rows, "state": torch.zeros(1, 0)}
        both = module.forward_train(batch), module.forward_target(batch)
        return np.array([mean + deviation * driver.numbers(net["outputs"]) for net in both])

    before = values()
    module.rescale(np.array([30.0, -4.0]), np.array([9.0, 0.1]), 0.5, keep=True)
    assert run.scale("critic")[0] == pytest.approx([15, -2])
    assert values() == pytest.approx(before, abs=1e-4)


def test_an_update_with_far_larger_rewards_keeps_the_values(drive):
    run = drive(signals(), replay_capacity=0, **STILL)
    run.update()
    scramble(run.modules["critic"].get_target_network_pairs()[0][0].head)
    for _ in range(30):  # The statistics of the teams' means settle.
        run.update()
    step = [obs[0] for obs in run.batch.obs], [[0, 0]] * 2
    before, scale = value(run, *step), run.scale("critic")
    run.update(paying(run.batch, 300 * run.batch.team_rewards + 500))
    assert (run.scale("critic")[1] > 3 * scale[1]).all()
    assert value(run, *step) == pytest.approx(before, rel=0.1)


def test_the_target_network_trails(drive):
    run = drive(signals(), **STILL)
    online, target = (
        next(net.parameters()) for net in run.modules["critic"].get_target_network_pairs()[0]
    )
    online.data += 1
    run.update()
    assert torch.allclose(online, target)
    online.data += 1
    run.update()
    assert 0.5 < (online - target).min() <= (online - target).max() < 1


@pytest.mark.parametrize("capacity", [1000, 0])
def test_rounds_draw_on_old_steps_only_with_replay(capacity, drive):
    settings = {"num_epochs": 3, "minibatch_size": 50, "replay_capacity": capacity, "gamma": 0.0}
    run = drive(changing.Shifts, **RAW | settings)
    run.update(paying(run.batch, 1))
    fits = run.fits(paying(run.batch, 2))
    assert {len(fit.targets) for fit in fits} == {50} and len(fits) % 3 == 0
    assert set(fits[0].targets.ravel().round(4)) == ({1, 2} if capacity else {2})


def test_replay_widens_for_a_more_varied_step_within_its_budget(drive):
    run = drive(changing.Sorters, replay_bytes=30_000, minibatch_size=3000, **STILL | RAW)
    scramble(run.modules["critic"])
    seen = run.batch.obs[0]
    alike, varied = ((seen == seen[:, :1]).all(axis=2).sum(axis=1) == k for k in (3, 1))
    narrow, wide = run.batch[[alike.argmax()] * 200], run.batch[[varied.argmax()] * 20]
    first, second = (
        run.fits(paying(steps, start + np.arange(len(steps))))[0]
        for steps, start in ((narrow, 0), (wide, 200))
    )
    before, after = (fit.targets[:, 0].round().astype(int) for fit in (first, second))
    assert set(after) == set(range(after.min(), 220)) and 0 < before.min() < after.min() - 20 < 180
    assert second.outputs[after < 200] - first.outputs[0] == pytest.approx(0, abs=1e-3)


def test_teammates_who_see_the_same_explore_together(drive):
    batch = drive(changing.Sorters, epsilon_start=1, train_batch_size=1024).batch
    same = (batch.obs[0][:, 0] == batch.obs[0][:, 1]).all(axis=1)
    agreed = (batch.counts[0][:, 0] == batch.counts[0][:, 1]).all(axis=1)
    assert agreed[same].mean() > 0.6 and agreed[~same].mean() == pytest.approx(0.44, abs=0.07)


def stage_step(run, gains, progress=0.0):
    """Each team's Targets, had the first action these `gains`, and the play they were asked of."""
    asked = []

    def step(batch):
        run.critic.observe(batch)
        run.critic.fit()
        games = run.critic.stage_games()
        games.gains = lambda play: asked.extend(play) or [gains(x) for x in play]
        return run.critic.solve(games)

    return run.instead(step, progress=progress)[0], asked


def first_action(run, gain, progress=0.0):
    """Its target, and the play that the gain was asked of."""
    targets, asked = stage_step(run, lambda x: 0 * x + [gain, -gain], progress)
    return targets[0].probs[0, 0], asked[0][0, 0]


def test_a_stage_step_is_the_nearest_allowed_strategy_to_a_move_along_the_gains(drive):
    run, rng, given = drive(changing.Sorters, stage_step=0.5, **STILL), np.random.default_rng(0), []
    targets, asked = stage_step(run, lambda x: given.append(rng.normal(size=x.shape)) or given[-1])
    for (obs, probs, agents), play, gains in zip(targets, asked, given):
        unit = np.sqrt(np.average(np.square(gains).mean(axis=1), weights=agents[:, 0]))
        for mask, found, point in zip(obs[:, 0, -3:], probs, play + 0.5 * gains / unit):
            nearest = minimize(
                lambda x, point=point: np.square(x - point).sum(),
                mask / mask.sum(),
                bounds=[(0, float(ok)) for ok in mask],
                constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
            )
            assert found == pytest.approx(nearest.x, abs=2e-3)
            assert ((found > 0) == mask).all()  # That keeps the actor's logits finite.


def test_stage_steps_shrink_as_gains_do_and_late_in_the_run(drive):
    run = drive(signals(), stage_step=0.1, **STILL)
    first, smaller, larger = (first_action(run, gain)[0] - 0.5 for gain in (100, 10, 200))
    assert first == pytest.approx(0.1, rel=0.01) and smaller == pytest.approx(0.01, rel=0.01)
    assert first < larger < 1.95 * first
    assert 0 < first_action(run, 100, progress=1)[0] - 0.5 < first / 2


@pytest.mark.parametrize(("source", "teams"), [(signals(), 2), (changing.Shifts, 1)])
def test_play_is_pulled_to_a_magnet_that_trails_it_and_rivals_answer_where_it_is_heading(
    source, teams, drive
):
    run = drive(source, initial_strategies=[[0.4, 0.6]] * teams, **STILL)
    set_outputs(run.teams[0], 0)
    target, ahead = first_action(run, 0)
    assert 0.4 < target < 0.499 and (ahead > 0.6 if teams == 2 else ahead == pytest.approx(0.5))
    run.critic.actors_fitted()
    assert target < first_action(run, 0)[0] < (target + 0.5) / 2


def test_a_restored_learner_has_its_own_copy_of_the_stored_magnets(drive):
    stored, run = (
        drive(signals(), initial_strategies=[x] * 2, **STILL) for x in ([0.4, 0.6], [0.9, 0.1])
    )
    set_outputs(stored.teams[0], 0)
    first_action(run, 0)
    wanted, state = first_action(stored, 0), stored.learner.get_state()
    for learner in (run.learner, stored.learner):
        learner.set_state(state)
    stored.critic.actors_fitted()
    assert first_action(run, 0) == pytest.approx(wanted)


def test_where_resets_are_rare_play_is_at_first_pulled_toward_uniform(drive):
    run = drive(changing.Marathon, critic="pooled", initial_strategies=[[0.9, 0.1]], **STILL)
    early, later, late = (first_action(run, 0, progress)[0] for progress in (0, 0.25, 0.75))
    assert 0.5 < early < later - 0.01 < 0.88 and late == pytest.approx(0.9, abs=2e-4)


@pytest.mark.parametrize(
    ("source", "settles"),
    [
        (signals(), True),
        (partial(Sign, possible_agents=["a_0", "b_0"], length=60), False),  # It never repeats.
        (hidden("random_stochastic", max_cycles=5000), False),
        (changing.Shifts, False),
    ],
)
def test_late_rounds_play_more_stage_games_only_for_several_teams_in_a_short_game(
    source, settles, drive
):
    run = drive(source, critic="pooled", **STILL)
    early, late = (stage_step(run, np.zeros_like, at)[0][0].weights.sum() for at in (0.5, 0.7))
    assert (late > 2 * early) == settles


def test_actors_are_fitted_by_agent(drive):
    run = drive(signals(), **STILL)
    scramble(run.teams[0])
    (obs, probs, agents), other = stage_step(run, np.zeros_like)[0]
    wanted = 0 * probs + [0.8, 0.2]
    _, metrics = run.instead(
        lambda _: run.learner.fit_actors([Targets(obs, wanted, agents), other])
    )
    each = (wanted * np.log(wanted / run.probs(0, obs[:, 0]))).sum(axis=1)
    assert np.ptp(agents) > 0
    assert metrics["a", "actor_kl"] == pytest.approx(
        np.average(each, weights=agents[:, 0]), rel=1e-4
    )


@pytest.mark.parametrize("checked", [True, False])
def test_teammates_who_are_paid_apart_stop_the_run_unless_the_check_is_off(checked, drive):
    run = drive(signals(), check_symmetry=checked, **STILL)
    run.batch.rewards[1][5, 0] += 1
    with pytest.raises(TrainingError, match="'b' got different") if checked else nullcontext():
        assert run.update()["b", "actor_kl"] >= 0


def test_with_no_table_the_critics_regret_is_logged(drive):
    run = drive(signals(), **STILL)
    scramble(run.modules["critic"])
    assert run.update()["critic", "critic_regret"] > 0
