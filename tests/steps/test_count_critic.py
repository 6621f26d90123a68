"""The targets and stage games of the critics over counts."""

import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from rllib_delac import DelACConfig, Targets
from tests import changing_envs as changing
from tests import driver
from tests import outside_envs as outside
from tests.driver import PLAIN, RAW, Driver, lambda_returns, made_up, paying, scramble

STILL = driver.STILL | driver.STILL_CRITIC
SEEN = STILL | PLAIN | RAW  # Then `Driver.fits` shows targets in the env's own unit.


def steps_of(run, cells, states=0, reached=0, rewards=0.0):
    """Steps of a game with one-hot states. `cells` numbers the counts in the table's order."""
    cells, states, reached = np.broadcast_arrays(cells, states, reached)
    tables = [tse.count_vectors(team.size, team.num_actions) for team in run.critic.spec.teams]
    places = np.unravel_index(cells, list(map(len, tables)))
    now, then = np.eye(run.batch.state.shape[1], dtype=np.float32)[[states, reached]]
    columns = {"counts": [table[at, None] for table, at in zip(tables, places)]}
    columns |= {"state": now, "obs": [now[:, None]] * len(tables), "terminated": reached < 0}
    columns |= {"new_state": then, "new_obs": [then[:, None]] * len(tables)}
    return paying(made_up(run.batch, len(cells), **columns), rewards)


def with_values(run, values):
    """Each state's stage game pays the teams these `values` (S, m), whatever they play."""
    shape = run.critic.payoffs(run.batch.state[:1]).shape[2:]
    tables = np.multiply.outer(values, np.ones(shape))
    run.critic.payoffs = lambda states, target=False: tables[states.argmax(axis=1)]


def with_unsolved(run, unsolved):
    """The solver gives up on the games for which `unsolved(tables)` is true."""
    solve = run.critic.concept
    run.critic.concept = lambda *game: solve(*game)._replace(solved=~unsolved(game[2]))


def every_game(tables):
    return np.ones(len(tables), bool)


def solution(run, payoffs):
    """The critic's answer, had its one stage game these payoffs."""
    run.critic.payoffs = lambda states, target=False: np.array([payoffs], float)
    run.observe()
    return [team.probs[0] for team in run.critic.solve(run.critic.stage_games())]


@pytest.mark.parametrize("capacity", [1000, 0])
def test_common_cells_do_not_drown_rare_ones_in_an_empirical_model(capacity, drive):
    run = drive("gmp", replay_capacity=capacity, **SEEN)
    (fit,) = run.fits(steps_of(run, [0] * 9990 + [1] * 10, reached=-1))
    assert fit.weights.sum() == pytest.approx(1)
    assert 0.1 < fit.weights[1] < 0.5 if capacity else fit.weights[1] == pytest.approx(0.001)


@pytest.mark.parametrize(("capacity", "mean"), [(1000, 3), (0, 2)])
def test_an_empirical_models_statistics_replace_the_old(capacity, mean, drive):
    run = drive("gmp", replay_capacity=capacity, **STILL)
    for repeats, level in ((1, 0), (3, 4)):
        run.update(steps_of(run, [0, 1] * repeats, 0, -1, level + np.array([-1, 1] * repeats)))
    assert run.scale("critic")[0] == pytest.approx(mean)


@pytest.mark.parametrize(("capacity", "kept"), [(0, [5]), (1, [3]), (2, [3, 5])])
def test_only_a_capacity_of_zero_turns_the_empirical_model_off(capacity, kept, drive):
    run = drive("gmp", replay_capacity=capacity, **SEEN)
    run.update(steps_of(run, [0, 0, 0], reached=-1, rewards=3))
    (fit,) = run.fits(steps_of(run, [1], reached=-1, rewards=5))
    assert fit.targets[:, 0] == pytest.approx(kept)


def test_too_many_cells_are_thinned_in_proportion_to_their_weights(drive):
    run = drive(tse.random_general_sum((60, 60)), critic="counts", replay_capacity=0, **SEEN)
    cells = np.arange(61 * 61).repeat(1 + 2 * (np.arange(61 * 61) % 3))
    (fit,) = run.fits(steps_of(run, cells, 0, -1, cells % 3))
    shares = np.bincount(fit.targets[:, 0].round().astype(int), fit.weights)
    assert len(fit.weights) < 61 * 61 and shares == pytest.approx(np.array([1, 3, 5]) / 9, abs=0.03)


@pytest.mark.parametrize("players", [2, 60])
def test_where_no_next_game_is_solved_the_critic_has_nothing_to_fit(players, drive):
    game = tse.random_stochastic((players, players), num_states=1)
    run = drive(game, critic="counts", **STILL | RAW)
    with_unsolved(run, every_game)
    metrics = run.update(steps_of(run, np.arange((players + 1) ** 2), rewards=1))
    assert metrics["critic", "critic_error"] == 0


@pytest.mark.parametrize("algo", ["delac", "nashq", "ffq"])
@pytest.mark.parametrize("source", ["gmp", "random_stochastic", outside.Masked])
def test_training_goes_on_with_its_old_policy_when_no_stage_game_is_solved(source, algo, drive):
    run = drive(source, algo, 256)
    with_unsolved(run, every_game)
    before = run.probs(0, run.batch.obs[0])
    assert run.algorithm.train()["learners"]["critic"]["unsolved_stage_games"] > 0
    assert np.array_equal(run.probs(0, run.batch.obs[0]), before)


def test_targets_bootstrap_except_at_the_end_and_skip_unknown_values(drive):
    run = drive("random_stochastic", gamma=0.5, pool_targets=False, **SEEN)
    with_values(run, np.outer([0, 10, 1e30, 0, 0], [1, 1]))
    with_unsolved(run, lambda tables: tables[:, 0, 0, 0] > 10)
    (fit,) = run.fits(steps_of(run, 0, 0, [-1, 1, 1, 2], [1, 2, 2, 100]))
    assert fit.targets == pytest.approx((1 + 2 * (2 + 0.5 * 10)) / 3)


@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_a_game_of_one_state_bootstraps_from_that_state(gamma, drive):
    run = drive(tse.random_stochastic(num_states=1), gamma=gamma, **SEEN)
    with_values(run, [[8, 8]])
    (fit,) = run.fits(steps_of(run, [0, 1], rewards=[1, 2]))
    assert fit.targets[:, 0] == pytest.approx(np.array([1, 2]) + gamma * 8)


@pytest.mark.parametrize(("source", "gamma"), [("random_stochastic", 0.0), (changing.Lamp, 0.9)])
def test_targets_with_no_future_need_no_stage_game(source, gamma, drive):
    run = drive(source, gamma=gamma, critic="table", **STILL | RAW)
    run.batch.terminated[:], run.critic.concept = gamma > 0, None
    run.observe(paying(run.batch, 2))
    error = run.instead(lambda _: run.critic.fit())[1]["critic", "critic_error"]
    assert error == pytest.approx(2**2 * len(run.teams))


def test_monte_carlo_targets_are_discounted_returns(drive):
    options = {"critic_targets": "monte_carlo", "gamma": 0.5, "params": {"max_cycles": 3}}
    run = drive("random_stochastic", **options, **SEEN)
    scramble(run.modules["critic"])
    batch, zeros = run.batch, np.zeros(len(run.batch))
    returns = lambda_returns(batch.team_rewards[:, 0], zeros + 0.5, zeros, batch.last, 1)
    (fit,) = run.fits()
    assert fit.weights @ fit.targets[:, 0] == pytest.approx(returns.mean())


@pytest.fixture
def ten_cells(drive):
    run = drive(tse.random_stochastic((9,)), gamma=0.5, **SEEN)
    run.start = run.learner.get_state()
    return run


@given(st.integers(0, 999), st.sampled_from([0, 1e3]))
def test_pooled_targets_are_the_random_effects_estimate(ten_cells, seed, level):
    """One state, whose steps each reach one of four others. The last cell is never visited."""
    run, rng = ten_cells, np.random.default_rng(seed)
    cells = np.repeat(np.arange(9), rng.integers(1, 7, 9))
    reached, v_t = rng.integers(1, 5, len(cells)), rng.normal(size=5)
    run.learner.set_state(run.start)
    with_values(run, level + v_t[:, None])
    (fit,) = run.fits(steps_of(run, cells, 0, reached))
    each = [0.5 * v_t[reached[cells == cell]] for cell in range(9)]
    n, means = np.array([(len(x), x.mean()) for x in each]).T
    design = np.vander(np.arange(9), 3) * n[:, None] ** 0.5
    hat = design @ np.linalg.pinv(design)
    residuals = means - hat @ (means * n**0.5) / n**0.5
    noise = sum(len(x) * x.var() for x in each) / max(n.sum() - 9, 1)
    real = max(n @ residuals**2 - noise * (9 - 3), 0) / (n @ (1 - np.diag(hat)))
    wanted = means - residuals * noise / (noise + n * real)
    assert fit.targets[:, 0] - level / 2 == pytest.approx(wanted, abs=2e-4)


@pytest.mark.parametrize(("jagged", "noisy"), [(False, True), (True, True), (True, False)])
def test_pooling_removes_noise_and_keeps_real_differences(jagged, noisy, drive):
    run, rng = drive(tse.random_stochastic((59,)), gamma=0.5, **SEEN), np.random.default_rng(0)
    with_values(run, [[0], [2], [0], [0], [0]])
    probs = rng.choice([0.1, 0.9] if noisy else [0, 1], 60) if jagged else np.linspace(0.3, 0.7, 60)
    reached = 1 * (rng.random((60, 25)) < probs[:, None])
    (fit,) = run.fits(steps_of(run, np.arange(60).repeat(25), 0, reached.ravel()))
    pooled, plain = (np.abs(x - probs).mean() for x in (fit.targets[:, 0], reached.mean(axis=1)))
    assert pooled <= plain * (1.1 if jagged else 0.5) + 1e-6


@pytest.mark.parametrize(
    ("sizes", "actions", "settings", "pooled"),
    [
        ((9, 9), 2, {}, True),
        ((9, 9), 2, {"pool_targets": False}, False),
        ((2, 2), (5, 5), {}, True),
        ((2, 2), (5, 6), {}, False),  # More than eight shares.
        ((140, 140), 2, {}, True),
        ((141, 141), 2, {}, False),  # More than 100,000 cells in five states.
    ],
)
def test_targets_are_each_cells_own_mean_unless_they_are_pooled(
    sizes, actions, settings, pooled, drive
):
    run = drive(tse.random_stochastic(sizes, actions), gamma=0.5, **SEEN | settings)
    with_values(run, np.outer(np.arange(5), [2, 2]))
    cells = min(run.critic.spec.roster.num_cells, 100)
    reached = np.random.default_rng(0).integers(5, size=(cells, 2))
    (fit,) = run.fits(steps_of(run, np.arange(cells).repeat(2), 0, reached.ravel()))
    assert np.allclose(fit.targets[:, 0], reached.mean(axis=1), atol=1e-4) != pooled


def test_absent_agents_get_actions_and_the_others_keep_theirs(drive):
    run = drive(changing.Shifts, critic="table", check_symmetry=False, replay_capacity=0, **SEEN)
    counts = np.tile([[0, 1], [0, 0]], (400, 1, 1))
    (fit,) = run.fits(paying(made_up(run.batch, 400, counts=[counts]), 1))
    assert fit.weights == pytest.approx([0.5, 0.5], abs=0.1)  # One of the three cells is out.


class Alone(changing.Blindfold):
    possible_agents = changing.Blindfold.possible_agents[:1]


@pytest.mark.parametrize("source", [changing.Sorters, changing.Blindfold, Alone, changing.Lamp])
def test_agents_who_see_less_than_the_critic_draw_one_warning(source, drive, caplog):
    options = {"critic": "table", "check_symmetry": False, "encode_images": False}
    run = drive(source, train_batch_size=32, **options | RAW)
    errors = [run.observe()["critic", "held_out_error"] for _ in range(2)]
    assert caplog.text.count("see less than the critic") == (source is not changing.Lamp)
    # An untrained critic says zero.
    assert errors[0] == pytest.approx(np.sqrt(np.square(run.batch.team_rewards).mean(0)).max())


def test_unsolved_games_are_counted_said_once_and_kept_from_the_actors(drive, caplog):
    run, given = drive("random_stochastic"), []
    run.update()
    assert not caplog.messages
    with_unsolved(run, lambda _: np.arange(5) < 2)
    run.learner.fit_actors = given.extend
    assert run.update()["critic", "unsolved_stage_games"] == 2 * 2  # Targets, then actors.
    assert given[0].weights[:, 0].tolist() == [0, 0, 1, 1, 1]
    (message,) = caplog.messages
    assert message.startswith("2 stage games could not be solved")


@pytest.mark.parametrize("algo", ["delac", "nashq"])
def test_only_the_online_critics_jumps_count_as_switches(algo, drive):
    run, switches = drive(tse.random_stochastic(num_states=1), algo), []
    share = np.outer([2.0, 1, 0], np.ones(3))
    for sign in (1, 1, -1):
        run.critic.payoffs = lambda states, target=False, sign=sign: np.array(
            [[(-sign if target else sign) * share, share.T]]
        )
        switches.append(run.update()["critic", "equilibrium_switches"])
    assert switches == [0, 0, 1]


@pytest.mark.parametrize("steady", [True, False])
def test_steady_selection_keeps_the_equilibrium_that_is_being_played(steady, drive):
    agreed, chosen = np.diag([1.0, 0, 1]), []
    for start in ([0.99, 0.01], [0.01, 0.99]):
        run = drive("gmp", initial_strategies=[start] * 2, steady_selection=steady)
        chosen.append(solution(run, [agreed, agreed])[0][0])
    assert chosen == pytest.approx([1, 0] if steady else [chosen[0]] * 2)


@pytest.mark.parametrize(("teams", "fixed"), [(2, 1), (3, 1), (1, 0)])
def test_only_a_lone_team_against_fixed_play_passes_over_a_local_optimum(teams, fixed, local_ray):
    game = tse.TeamGame((2,) * teams, (2,) * teams, np.zeros((teams, *[3] * teams)))
    opponents = dict.fromkeys(game.team_names[teams - fixed :], lambda *_: [0.5, 0.5])
    config = DelACConfig().environment(game).multi_agent(opponents=opponents)
    learners = teams - fixed
    for start in (0, 1):
        config.training(initial_strategies=[np.eye(2)[start].tolist()] * teams)
        run, table = Driver(config.build_algo()), np.zeros([3] * learners)
        table[*[2 * start] * learners], table[*[2 - 2 * start] * learners] = 1, 2
        assert solution(run, [table] * learners)[0][start] == pytest.approx(0 if teams == 2 else 1)
        run.algorithm.stop()


def test_the_critics_regret_is_the_worst_teams_mean_over_states(drive):
    run = drive("random_stochastic")
    scramble(run.modules["critic"])
    run.observe()
    tables = run.critic.payoffs(np.eye(5, dtype=np.float32))
    each = [tse.regret(tse.TeamGame((2, 2), (2, 2), x), [[0.5, 0.5]] * 2) for x in tables]
    assert run.critic.regret(run.critic.stage_games()) == pytest.approx(np.mean(each, 0).max())


@pytest.mark.parametrize("states", [1, 2])
def test_the_smooth_critics_small_game_has_the_large_games_equilibria(states, drive):
    shape = (16, 9), (2, 3)
    run = drive(tse.random_stochastic(*shape, num_states=states), critic="smooth", **SEEN)
    scramble(run.modules["critic"])
    origins, cells = np.divmod(np.arange(states * 17 * 55), 17 * 55)
    (fit,) = run.fits(steps_of(run, cells, origins, -1))
    large = tse.TeamGame(*shape, fit.outputs[-17 * 55 :].T.reshape(2, 17, 55))
    table = run.critic.payoffs(np.eye(states, dtype=np.float32))[-1]
    found = tse.solve(tse.TeamGame((8, 8), shape[1], table))
    assert tse.regret(large, found.strategies).max() < 1e-5
    assert tse.values(large, found.strategies) == pytest.approx(found.values, abs=1e-4)


def test_the_smooth_critics_regret_is_that_of_one_real_player(drive):
    run = drive(tse.random_general_sum((100, 100)), critic="smooth")
    counts = run.critic.payoffs(run.batch.state[:1]).shape[2]
    share = np.outer(np.linspace(1, 0, counts), np.ones(counts))
    solution(run, [share, share.T])
    assert counts < 101 and run.critic.regret(run.critic.stage_games()) == pytest.approx(0.5 / 100)


def test_an_actors_loss_is_the_weighted_mean_over_states_and_teammates(drive):
    run = drive("gmp", **STILL)
    obs, probs = np.ones((2, 3, 1), np.float32), np.array([[1.0, 0], [0.5, 0.5]])
    targets = [Targets(obs, probs, np.array([[1.0], [3.0]]))] * 2
    _, metrics = run.instead(lambda _: run.learner.fit_actors(targets))
    assert metrics["red", "actor_kl"] == pytest.approx(0.25 * np.log(2))


def state_weights(run, batch):
    """What each of the critic's states counts for, when the actors are fitted."""
    run.observe(batch)
    return run.critic.actor_batch([Targets(None, None, 1)])[0].weights[:, 0]


@pytest.mark.parametrize(("capacity", "weights"), [(1000, [1, 1, 0]), (0, [1, 7, 0])])
def test_actors_weight_an_empirical_models_states_alike_and_a_samples_by_visits(
    capacity, weights, drive
):
    run = drive("random_stochastic", replay_capacity=capacity)
    assert state_weights(run, steps_of(run, 0, [0, *[1] * 7], 2)).tolist() == weights


@pytest.mark.parametrize(("players", "most"), [(1, 5000), (69, 10**7 // (2 * 70 * 70))])
def test_past_the_models_size_limit_a_round_samples_two_batches(players, most, drive):
    """It holds 5,000 states, and ten million payoffs."""
    run = drive(tse.random_general_sum((players, players)), hidden_layers=[2])
    for first, last, total in ((0, most, most), (most, most + 1, 2)):
        states = np.arange(first, last, dtype=np.float32)[:, None]
        if not first:
            run.observe(made_up(run.batch, 1, state=states[:1]))  # This one meets the test.
        assert state_weights(run, made_up(run.batch, len(states), state=states)).sum() == total


def test_an_empirical_model_stays_within_its_capacity(drive):
    run = drive(tse.random_general_sum((60, 60)), replay_capacity=400, **SEEN)
    for cells in np.arange(2048).reshape(8, -1):
        (fit,) = run.fits(steps_of(run, cells, reached=-1))
        assert 100 < len(fit.weights) <= 400


@pytest.mark.parametrize("params", [{}, {"team_sizes": (99, 99)}])
def test_the_solvers_time_is_part_of_the_updates(params, drive):
    run = drive("network_slicing", params=params, hidden_layers=(8, 8))
    began = time.perf_counter()
    assert 0 < run.update()["critic", "solver_seconds"] < time.perf_counter() - began


@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_fresh_steps_test_the_critic_against_the_next_games_value_where_it_is_known(gamma, drive):
    run, values = drive("random_stochastic", gamma=gamma, **RAW), np.outer(np.arange(5.0), [1, -1])
    with_values(run, values)
    with_unsolved(run, lambda tables: tables[:, 0, 0, 0] == 3)
    batch = replace(run.batch, terminated=np.arange(len(run.batch)) % 3 == 0)
    reached, discount_t = batch.new_state.argmax(axis=1), gamma * ~batch.terminated
    targets = batch.team_rewards + discount_t[:, None] * values[reached]
    errors = np.sqrt(np.square(targets[(reached != 3) | (discount_t == 0)]).mean(axis=0))
    # An untrained critic says zero.
    assert run.observe(batch)["critic", "held_out_error"] == pytest.approx(errors.max())


@pytest.fixture
def forgetful(drive):
    return drive("gmp", replay_capacity=0, **SEEN)


@given(st.integers(1, 60), st.integers(0, 999))
def test_steps_are_merged_where_their_states_are_equal(forgetful, count, seed):
    states = np.random.default_rng(seed).choice(np.float32([-1, 1, 1 + 1e-7, 0]), (count, 1))
    batch = paying(made_up(forgetful.batch, count, state=states), 1e7 * (states - 1.0).clip(-1e-6))
    (fit,) = forgetful.fits(batch)
    distinct = list(dict.fromkeys(states[:, 0]))
    assert fit.weights == pytest.approx([np.mean(states == state) for state in distinct])
