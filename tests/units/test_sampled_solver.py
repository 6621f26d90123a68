"""The parts of the sampled solver, against tables and closed forms."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import binom, sem
from scipy.stats import t as student

import team_symmetric_envs as tse
from team_symmetric_envs.equilibria.lone_player import LonePlayer
from team_symmetric_envs.equilibria.sampled import estimates, newton, problems, solver
from team_symmetric_envs.equilibria.sampled.draws import Points
from team_symmetric_envs.equilibria.sampled.extragradient import extragradient, extragradient_step
from team_symmetric_envs.equilibria.sampled.field import Field
from tests.equilibria.test_sampled import Crowding, Ring
from tests.own_scenarios import Duel, random_profile, without_table


def field_of(game, **options):
    return Field(game._rules, np.random.default_rng(0), **options)


def samples_asked(field):
    """A list that gets the arguments of each later call of `field.sample`."""
    asked, sample = [], field.sample
    field.sample = lambda *arguments: asked.append(arguments) or sample(*arguments)
    return asked


def test_one_states_draws_are_stratified_and_each_is_unbiased_across_states():
    rng, probs = np.random.default_rng(0), np.tile([0.25, 0.75], (4000, 1))
    (team,) = Points([2], 8, rng).shifted(4000, rng)
    first = team.counts(1, probs)[..., 0]
    assert (first.sum(axis=1) == 2).all()
    assert first.mean(axis=0) == pytest.approx(np.full(8, 0.25), abs=0.03)


def test_the_lowest_and_the_highest_draw_are_counts_too():
    """The first point is shifted onto each end of the unit interval."""
    points = Points([2], 1, np.random.default_rng(0))
    shifts = points._digits ^ np.array([0, 2**30 - 1]).reshape(2, 1, 1)
    (team,) = points.shifted(2, SimpleNamespace(integers=lambda *_, size: shifts))
    found = team.counts(1000, np.full((2, 2), 0.5))[:, 0, 0]
    assert found == pytest.approx(binom.ppf([2**-31, 1 - 2**-31], 1000, 0.5), abs=1)


def test_the_fields_values_and_gains_are_the_tables():
    game = Duel(team_sizes=(3, 2))
    x, field = random_profile(game, 0), field_of(game, unit=np.repeat([2.0, 0.5], 3))
    profile = np.hstack(x)
    sample = field.sample(profile, 4096, 0)
    values = field.values(sample, profile)
    assert values == pytest.approx(tse.values(game, x), abs=0.02)
    assert field.backed_up(sample, profile, values) == pytest.approx(values)
    gains, table = field.gains(sample, values), game.exact_game()
    assert gains @ field.same_team == pytest.approx(0 * gains, abs=1e-9)
    q = table.rewards[7] + game.discount * np.moveaxis(table.transitions[7] @ values, -1, 0)
    regrets = tse.regret(tse.TeamGame((3, 2), (3, 3), q), [team[7] for team in x])
    assert field.gaps(profile, gains)[7] == pytest.approx(regrets @ [0.5, 2], rel=0.02)


def test_gains_have_about_unit_size_whatever_the_teams_size():
    for players in (10, 10**5):
        field = field_of(Crowding(team_sizes=(players,)))
        assert 0.2 < field.unit[0] * players < 2
    assert len({field.seed() for _ in range(100)}) == 100


def test_blocs_spread_the_others_as_widely_as_so_few_players_would():
    field, even = field_of(Crowding()), np.full((2, 2), 0.5)
    for blocs in (4, 64):  # The mean of the road's share, squared, is 1/4 and its variance.
        paid = field.sample(even, 1024, 0, blocs).rewards
        assert paid == pytest.approx(0.3 - 0.25 - 0.25 / blocs, abs=5e-4)


def test_a_team_has_a_unit_even_where_uniform_play_gains_nothing():
    @dataclass(kw_only=True)
    class Plateau(Crowding):
        def play(self, state, counts):
            ((road, _),) = self.shares(counts)
            return [np.maximum(road - 0.6, 0)], state

    assert 0.05 < field_of(Plateau()).unit[0] * 100_000 < 1


def test_one_teams_tiny_gains_are_not_taken_for_rounding_beside_anothers_huge_ones():
    scales = np.array([1e9, 1e-9, 1])

    @dataclass(kw_only=True)
    class Uneven(Ring):
        def play(self, state, counts):
            paid, following = super().play(state, counts)
            return scales[:, None] * paid, following

    assert field_of(Uneven()).unit / field_of(Ring()).unit / scales.repeat(2) == pytest.approx(1)


def test_chunks_of_states_give_the_same_problem(monkeypatch):
    game, states = Duel(team_sizes=(3, 2)), np.array([9, 2, 4])
    pure = np.eye(3)[np.random.default_rng(0).integers(3, size=(3, 2))].reshape(3, 6)
    whole = field_of(game).sample(pure, 4, 0, states=states)
    monkeypatch.setattr(problems, "GAMES_AT_ONCE", 2 * 6 * 4)
    monkeypatch.setattr(problems, "MAX_MOVES", whole.moves.nnz)
    parts = field_of(game, unit=np.ones(6)).sample(pure, 4, 0, states=states)
    assert np.array_equal(whole.rewards, parts.rewards) and (whole.moves != parts.moves).nnz == 0
    monkeypatch.setattr(problems, "MAX_MOVES", whole.moves.nnz - 1)
    with pytest.raises(tse.GameError, match="size limit"):
        field_of(game, unit=np.ones(6)).sample(pure, 4, 0, states=states)


def test_an_extragradient_step_adapts_to_each_states_stiffness():
    field, start, gains = field_of(Crowding()), np.full((3, 2), 0.5), np.array([[0.1, -0.1]])
    stiffness = np.array([[0], [6], [20]])
    profile, steps = extragradient_step(
        field.project, start, np.full((3, 1), 0.1), gains, lambda x: gains - stiffness * (x - start)
    )
    assert profile == pytest.approx(0.5 + np.outer([0.01, 0.004, 0], [1, -1]))
    assert steps[:, 0] == pytest.approx([0.15, 0.1 / 1.2, 0.1 / 3])


@pytest.mark.parametrize("blurred", [True, False])
def test_extragradient_alone_solves_a_congestion_game_with_ever_sharper_draws(blurred):
    field = field_of(Crowding(team_sizes=(800,)))
    asked = samples_asked(field)
    found = extragradient(field, np.array([[0.9, 0.1], [0, 1]]), 80, 32, blurred)
    asked = [draws for _, *draws in asked]
    assert found == pytest.approx(np.tile([0.3, 0.7], (2, 1)), abs=0.003)
    assert asked[1::2] == asked[2::2]  # Both halves of a step meet the same draws.
    draws, _, blocs = zip(*asked[1::2])
    assert draws == (16,) * 52 + (32,) * 28 and blocs[44:] == (np.inf,) * 36
    assert (blocs[0], blocs[22]) == pytest.approx((8, 80) if blurred else (np.inf, np.inf))


def test_gradients_of_a_linear_game():
    field, profile = field_of(Ring(), unit=np.full(6, 1e-3)), np.tile([0.3, 0.7], (1, 3))
    (jacobian,) = newton._jacobian(field, profile, np.zeros((1, 3)), 256, 0)
    # Going left pays 1/1000 of minus the next team's share on the left, and gains are centred.
    wanted = np.kron(np.roll(np.eye(3), 1, axis=1), np.outer([-0.5, 0.5], [0.7, -0.3]))
    assert jacobian == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("share", [0, 0.3, 0.95, 0.9995, 1])
def test_a_gradient_moves_half_a_player_and_half_the_counts_spread_within_the_simplex(share):
    field = field_of(Crowding(team_sizes=(400,)))
    asked = samples_asked(field)
    jacobian = newton._jacobian(field, np.tile([share, 1 - share], (2, 1)), np.zeros((2, 1)), 16, 0)
    moved = min(share + (1 + binom.std(400, share)) / 2 / 400, 1)
    assert asked[1][0] == pytest.approx(np.tile([moved, 1 - moved], (2, 1)))
    assert np.isfinite(jacobian).all()


def test_newton_measures_its_gradients_anew_every_third_step(monkeypatch):
    measured, jacobian = [], newton._jacobian
    monkeypatch.setattr(newton, "_jacobian", lambda *x: measured.append(x[1][0, 0]) or jacobian(*x))
    monkeypatch.setattr(newton, "implicit_step", lambda _, profile, *__: profile - [0.01, -0.01])
    newton.newton(field_of(Crowding()), np.full((2, 2), 0.5), 7, 16)
    assert measured == pytest.approx([0.5, 0.47, 0.44])


@given(st.integers(0, 999))
def test_an_implicit_step_is_a_fixed_point(seed):
    rng, field = np.random.default_rng(seed), field_of(Duel(), unit=np.ones(6))
    profile, gains = field.project(rng.random((4, 6))), rng.normal(0, 0.4, (4, 6))
    jacobian = rng.normal(0, 0.1, (4, 6, 6))
    y = newton.implicit_step(field, profile, gains, jacobian)
    assert y == pytest.approx(field.project(profile + gains + np.matvec(jacobian, y - profile)))


def test_newton_alone_reaches_an_equilibrium_that_repels():
    found = newton.newton(field_of(Ring()), np.full((1, 6), 0.5), 6, 256)
    assert found[0, ::2] == pytest.approx([0.45, 0.3, 0.6], abs=0.002)


def test_the_worst_teams_interval_covers_every_teams():
    def worst(regret, error):
        return estimates.Estimate(np.array(regret), np.array(error), None).worst()

    assert worst([5, 4], [1, 3]) == (5, 2) and worst([5, 2], [1, 0]) == (5, 1)


@pytest.mark.parametrize("edge", [10.0, 0.05])
def test_an_interval_covers_the_pooled_gain_and_the_held_out_one(edge):
    """One state, in which the player always takes the first of two actions."""
    gains = edge + np.linspace(-1, 1, 8)
    stays, policy = sparse.csr_array(np.ones((2, 1))), np.array([[1.0, 0]])
    replicates = [LonePlayer(policy, np.array([[0, gain]]), stays, 0.0) for gain in gains]
    regret, error, _ = estimates._regret(replicates, 0.01)
    reach = student.ppf(0.975, 7) * gains.std(ddof=1) / 8**0.5
    assert (regret, error) == pytest.approx((edge, reach + 0.01 * edge))


def test_an_interval_reaches_down_to_a_choice_that_was_made_without_its_draws():
    """The second and third actions tie, so each replicate is shown the worse of them."""
    luck, stays = np.linspace(-1, 1, 8), sparse.csr_array(np.ones((3, 1)))
    paid = [np.array([[0, 10 + x, 10 - x]]) for x in luck]
    regret, error, _ = estimates._regret([LonePlayer(np.eye(1, 3), r, stays, 0.0) for r in paid], 0)
    shown = 10 - np.abs(luck)
    lowest, _ = student.interval(0.95, 7, shown.mean(), sem(shown))
    assert (regret, regret - error) == pytest.approx((10, lowest))


def test_the_replicates_moves_are_pooled_too():
    """Two states with one action. Half of the replicates always reach the one that pays."""
    always = [sparse.csr_array(np.tile(reached, (2, 1))) for reached in np.eye(2)] * 4
    replicates = [LonePlayer(np.ones((2, 1)), np.array([[0.0], [1]]), x, 0.5) for x in always]
    assert estimates._regret(replicates, 0)[2] == pytest.approx([0.5, 1.5])


def test_draws_that_all_agree_still_leave_the_doubt_of_the_rule_of_three():
    always = [np.tile([0.0, 1], (2, 1))]
    found = estimates.estimate(Crowding()._rules, always, np.random.default_rng(0), 16)
    assert found.error / found.regret == pytest.approx(3 / (8 * 16))


def test_draws_shrink_to_what_a_pass_affords():
    rules = Duel()._rules  # 15 states and 6 actions.
    found = [
        estimates.affordable_draws(rules, 256, games) for games in (10**6, 90 * 127, 90 * 128, 1)
    ]
    assert found == [256, 64, 128, 16]


def test_a_larger_team_is_allowed_more_regret():
    shares = [solver.allowed_share(Crowding(team_sizes=(n,))._rules) for n in (5, 1000, 16_000)]
    assert shares == pytest.approx([0.005, 0.005, 0.01])


def test_the_solver_keeps_its_best_answer_and_stops_at_the_first_good_one(monkeypatch):
    def method(share):
        return str(share), lambda x: starts.append(x[0, 0]) or np.tile([share, 1 - share], (2, 1))

    starts, game = [], without_table(Crowding())
    monkeypatch.setattr(solver, "_methods", lambda *_: map(method, (0.35, 0.9, 0.3, 0.1)))
    assert tse.solve(game).method == "0.3" and starts == [0.5, 0.35, 0.35]
    assert tse.solve(game, near=[[[0.3, 0.7]] * 2]).method == "near"


def test_newton_shortens_the_steps_that_fail_and_lengthens_the_others(monkeypatch):
    def step(field, profile, gains, jacobian):
        pulls.append(abs(jacobian[0, 0, 0]))
        return np.tile([1.0, 0], (2, 1)) if len(pulls) == 1 else profile - [0.01, -0.01]

    pulls = []
    monkeypatch.setattr(newton, "implicit_step", step)
    found = newton.newton(field_of(Crowding()), np.full((2, 2), 0.5), 3, 16)
    assert found[:, 0] == pytest.approx(0.48) and pulls[0] / np.array(pulls) == pytest.approx(
        [1, 4, 1]
    )


def test_every_fallback_runs_on_a_power_of_two_of_draws(monkeypatch):
    def method(field, profile, iterations, draws, blurred=None):
        calls.append((draws.bit_count(), blurred))
        return profile

    calls = []
    monkeypatch.setattr(solver, "extragradient", method)
    monkeypatch.setattr(solver, "newton", method)
    with pytest.raises(tse.SolveError):
        tse.solve(Ring())
    assert calls == [(1, x) for blurred in (True, False, True, True) for x in (blurred, None)]
