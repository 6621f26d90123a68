"""The targets and stage games of the critics over counts."""

import logging
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import DelACConfig, Targets
from rllib_delac.critics.counts import backups, replay
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests.inside import learner_of, sampled
from tests.steps.test_learners import RAW, as_stage_game, scramble, started


def untrained(build, *arguments, **settings):
    algorithm = build(*arguments, **settings)
    return learner_of(algorithm), sampled(algorithm)


def observed(learner, batch):
    learner.critic.observe(batch)
    return learner.critic.experience


def merge(batch, learner):
    """The batch alone, as a critic with no replay holds it."""
    critic = type(learner.critic)(learner)
    critic.config = learner.config.copy(copy_frozen=False).training(replay_capacity=0)
    critic.test = lambda batch: None
    critic.observe(batch)
    return critic.experience


@pytest.mark.parametrize("merged", [True, False])
def test_an_empirical_models_visits_saturate_and_its_statistics_replace_the_old(merged, build):
    learner, batch = untrained(build, "gmp")
    steps, learner.updates = replace(merge(batch[:24], learner), merged=merged), 4
    found = learner.critic.critic_batch(steps)
    weights = steps.visits / (steps.visits + 50) if merged else steps.visits
    assert found.weights == pytest.approx(weights / weights.sum())
    mean = np.average(steps.rewards / steps.visits[:, None], axis=0, weights=weights)
    assert learner.critic.module.scale.numbers()[0] == pytest.approx(mean if merged else mean / 4)


def test_too_many_cells_are_thinned_in_proportion_to_their_weights(build):
    learner, batch = untrained(build, "gmp", **RAW)
    steps = merge(batch, learner)
    whole = learner.critic.critic_batch(steps)
    learner.critic.module.MAX_ROWS = 8
    thinned = [learner.critic.critic_batch(steps) for _ in range(200)]
    shares = sum(np.bincount(part.inputs[1], part.weights, 9) for part in thinned) / 200
    assert shares == pytest.approx(whole.weights, abs=0.015)


def test_where_no_next_game_is_solved_the_critic_has_nothing_to_fit(build):
    learner, batch = untrained(build, "random_stochastic")
    solve, learner.critic.module.MAX_ROWS = learner.critic.concept, 8
    learner.critic.concept = lambda *game: solve(*game)._replace(solved=np.zeros(5, bool))
    assert learner.critic.critic_batch(merge(batch, learner)).weights.tolist() == [0] * 8


@pytest.mark.parametrize("algo", ["delac", "nashq", "ffq"])
@pytest.mark.parametrize("source", ["gmp", "random_stochastic", outside.Masked])
def test_training_goes_on_with_its_old_policy_when_no_stage_game_is_solved(source, algo, build):
    algorithm = build(source, algo, 256)
    learner = learner_of(algorithm)
    solve, seen = learner.critic.concept, sampled(algorithm).seen(0)
    learner.critic.concept = lambda *game: solve(*game)._replace(
        solved=np.zeros(len(game[2]), bool)
    )
    before = learner.team_modules[0].network().strategies(seen)
    assert algorithm.train()["learners"]["critic"]["unsolved_stage_games"] > 0
    assert np.array_equal(learner.team_modules[0].network().strategies(seen), before)


@pytest.mark.parametrize("capacity", [0, 1])
def test_only_a_capacity_of_zero_turns_the_empirical_model_off(capacity, build):
    learner, batch = untrained(build, "gmp", replay_capacity=capacity)
    assert observed(learner, batch).merged == (capacity > 0)


@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_a_game_of_one_state_bootstraps_from_that_state(gamma, build):
    game = tse.random_stochastic(num_states=1)
    learner, batch = untrained(build, game, gamma=gamma, **RAW)
    learner.critic.module.net[-1].bias.data += 8
    steps = merge(batch, learner)
    wanted = steps.rewards / steps.visits[:, None] + gamma * 8
    assert learner.critic.critic_batch(steps).targets == pytest.approx(wanted, abs=1e-4)


def test_monte_carlo_targets_are_discounted_returns(build):
    options = {"critic_targets": "monte_carlo", "gamma": 0.5, "params": {"max_cycles": 3}}
    learner, batch = untrained(build, "random_stochastic", **options)
    batch.team_rewards[:] = 1
    steps = observed(learner, batch)
    assert steps.rewards.sum() / steps.visits.sum() == pytest.approx(2 * (1.75 + 1.5 + 1) / 3)
    assert (steps.successor == -1).all()


def test_absent_agents_get_actions_and_the_others_keep_theirs(build):
    learner, batch = untrained(build, changing.Shifts, critic="table", check_symmetry=False)
    full, present = learner.critic.with_full_teams(batch), batch.present(0)
    assert full.present(0).all() and not present.all()
    assert full.counts[0][~present].mean(axis=0) == pytest.approx(0.5, abs=0.1)
    assert np.array_equal(full.counts[0][present], batch.counts[0][present])


@pytest.mark.parametrize("source", [changing.Sorters, changing.Blindfold, changing.Lamp])
def test_agents_who_see_less_than_the_critic_draw_one_warning(source, build, caplog):
    options = {"critic": "table", "check_symmetry": False, "encode_images": False}
    learner, batch = untrained(build, source, train_batch_size=32, **options)
    with caplog.at_level(logging.WARNING):
        learner.critic.with_full_teams(batch)
        learner.critic.with_full_teams(batch)
    assert caplog.text.count("see less than the critic") == (source is not changing.Lamp)


def test_unsolved_games_are_counted_said_once_and_kept_from_the_actors(build, monkeypatch, caplog):
    (learner, batch), given = started(build, "random_stochastic"), []
    solve, solved = learner.critic.concept, np.arange(5) > 1
    assert not caplog.messages
    learner.critic.concept = lambda *game: solve(*game)._replace(solved=solved)
    monkeypatch.setattr(learner, "fit_actors", given.extend)
    learner.metrics.latest.clear()
    learner.learn(batch)
    assert (
        learner.metrics.latest["critic", "unsolved_stage_games"] == 2 * 2
    )  # Targets, then actors.
    assert given[0].weights[:, 0] == pytest.approx(1.0 * solved) and len(caplog.messages) == 1
    assert caplog.messages[0].startswith("2 stage games could not be solved")


def test_only_the_online_critics_jumps_count_as_switches(build):
    learner, batch = untrained(build, "gmp")
    states, switches = observed(learner, batch).states, []
    share = np.outer([2.0, 1, 0], np.ones(3))
    for sign, target in ((1, {}), (-1, {"played": False}), (1, {}), (-1, {})):
        game = tse.TeamGame((2, 2), (2, 2), [sign * share, share.T])
        learner.critic.equilibria(as_stage_game(learner.critic, game), states, **target)
        switches.append(learner.metrics.latest["critic", "equilibrium_switches"])
    assert switches == [0, 0, 0, 1]


def test_the_critics_regret_is_the_worst_teams_mean_over_states(build):
    learner, batch = untrained(build, "random_stochastic")
    scramble(learner.critic.module.net)
    learner.critic.observe(batch)
    games = learner.critic.stage_games()
    each = [tse.regret(tse.TeamGame((2, 2), (2, 2), x), [[0.5, 0.5]] * 2) for x in games.tables]
    assert learner.critic.regret(games) == pytest.approx(np.mean(each, axis=0).max())


def test_an_actors_loss_is_the_weighted_mean_over_states_and_teammates(build):
    learner, _ = untrained(build, "gmp")
    obs, targets = np.ones((2, 3, 1), np.float32), np.array([[1.0, 0], [0.5, 0.5]])
    learner.fit_actors([Targets(obs, targets, np.array([[1.0], [3.0]]))] * 2)
    assert learner.metrics.latest["red", "actor_kl"] == pytest.approx(0.25 * np.log(2))


@pytest.mark.parametrize("critic", ["table", "counts"])
def test_the_critic_normalises_the_state_and_leaves_the_counts(critic, build):
    learner, batch = untrained(
        build, "random_stochastic", critic=critic, normalise_observations=True
    )
    learner.track_inputs(batch)
    shift, width = learner.critic.module.net[0].shift.numpy(), batch.state.shape[1]
    assert shift[:width] == pytest.approx(batch.state.mean(axis=0)) and not shift[width:].any()


def test_a_state_seen_once_counts_for_the_actors_and_one_never_left_does_not(build):
    learner, batch = untrained(build, "random_stochastic")
    steps = replace(merge(batch, learner), merged=True)
    learner.critic.experience = replace(
        steps, origin=np.array([0, 1, 1]), visits=np.array([1.0, 3, 4])
    )
    assert learner.critic.state_weights().tolist() == [1, 1, 0, 0, 0]


def test_pooling_stops_at_either_size_limit():
    wide = [backups._poolable(tse.random_zero_sum((9, 9)), states) for states in (1000, 1001)]
    many = [backups._poolable(tse.random_zero_sum((1, 1), (5, actions)), 1) for actions in (5, 6)]
    assert wide == many == [True, False]


@pytest.mark.parametrize("params", [{}, {"team_sizes": (99, 99)}])
def test_the_solvers_time_is_part_of_the_updates(params, build):
    learner, batch = untrained(build, "network_slicing", params=params, hidden_layers=(8, 8))
    learner.updates, began = 1, time.perf_counter()
    learner.learn(batch)
    assert 0 < learner.metrics.latest["critic", "solver_seconds"] < time.perf_counter() - began


@pytest.mark.parametrize(("teams", "fixed"), [(2, 1), (3, 1), (1, 0)])
def test_only_a_lone_team_against_fixed_play_seeks_a_best_response(teams, fixed, local_ray):
    game = tse.TeamGame((2,) * teams, (2,) * teams, np.zeros((teams, *[3] * teams)))
    opponents = dict.fromkeys(game.team_names[:fixed], lambda observation, agent: [0.5, 0.5])
    algorithm = DelACConfig().environment(game).multi_agent(opponents=opponents).build_algo()
    critic, learners = learner_of(algorithm).critic, teams - fixed
    tables = np.zeros((1, learners, *[3] * learners))
    tables[0, :, *[0] * learners], tables[0, :, *[2] * learners] = 1, 2
    found = critic.concept((2,) * learners, (2,) * learners, tables, [np.eye(1, 2)] * learners)
    assert found.values[0, 0] == (2 if teams == 2 else 1)
    algorithm.stop()


@pytest.mark.parametrize(("payoffs", "modelled"), [(5 * 18, True), (5 * 18 - 1, False)])
def test_past_the_models_size_limit_a_round_samples_two_batches(
    payoffs, modelled, build, monkeypatch
):
    """Each of the five states has two payoffs in each of nine cells."""
    monkeypatch.setattr(replay, "_ALWAYS_MODELLED", 1)
    monkeypatch.setattr(replay, "MAX_MODEL_PAYOFFS", payoffs)
    learner, batch = untrained(build, "random_stochastic")
    steps = observed(learner, batch)
    assert (steps.merged, steps.visits.sum()) == (modelled, len(batch) * (1 if modelled else 2))


@pytest.mark.parametrize(("source", "gamma"), [("random_stochastic", 0.0), (changing.Lamp, 0.9)])
def test_targets_with_no_future_need_no_stage_game(source, gamma, build, monkeypatch):
    learner, batch = untrained(build, source, gamma=gamma, critic="table", **RAW)
    monkeypatch.setattr(learner.critic, "equilibria", None)
    batch.terminated[:] = gamma > 0
    steps = merge(batch, learner)
    found = learner.critic.critic_batch(steps)
    assert found.weights @ found.targets == pytest.approx(batch.team_rewards.mean(axis=0))


def test_a_lone_agents_view_and_critic_are_checked_too(build, caplog):
    class Alone(changing.Blindfold):
        possible_agents = changing.Blindfold.possible_agents[:1]

    learner, batch = untrained(build, Alone, critic="table", check_symmetry=False)
    learner.critic.observe(batch)
    assert "team 'crew' see less than the critic" in caplog.text
    error = learner.metrics.latest["critic", "held_out_error"]
    assert error == pytest.approx(np.sqrt(np.square(batch.team_rewards).mean()))


@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_fresh_steps_test_the_critic_against_the_next_games_value_where_it_is_known(gamma, build):
    learner, batch = untrained(build, "random_stochastic", gamma=gamma, **RAW)
    values = np.outer(np.arange(5.0), [1, -1])

    def attempt(games, states):
        state = states.state.argmax(axis=1)
        return SimpleNamespace(values=values[state], solved=state != 3)

    learner.critic.attempt, batch.terminated[::3] = attempt, True
    learner.critic.test(batch)  # An untrained critic says zero.
    reached, discount_t = batch.new_state.argmax(axis=1), gamma * ~batch.terminated
    targets = batch.team_rewards + discount_t[:, None] * values[reached]
    errors = np.sqrt(np.square(targets[(reached != 3) | (discount_t == 0)]).mean(axis=0))
    assert learner.metrics.latest["critic", "held_out_error"] == pytest.approx(errors.max())


def test_a_lone_team_passes_over_a_local_optimum(local_ray):
    config = DelACConfig().environment("gmp").multi_agent(policies_to_train=["red"])
    solve = learner_of(algorithm := config.build_algo()).critic.concept
    tables = np.array([[[1.0, 0.0, 0.0, 2.0]], [[2.0, 0.0, 0.0, 1.0]]])
    for near in ([1.0, 0.0], [0.0, 1.0]):
        assert solve((3,), (2,), tables, [np.array([near] * 2)]).values.tolist() == [[2]] * 2
    algorithm.stop()
