"""Single steps of the sampled solver's methods and intervals, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import binom, sem
from scipy.stats import t as student

from team_symmetric_envs.equilibria.lone_player import LonePlayer
from team_symmetric_envs.equilibria.sampled import estimates, newton
from team_symmetric_envs.equilibria.sampled.extragradient import extragradient, extragradient_step
from team_symmetric_envs.equilibria.sampled.field import Field
from tests.equilibria.test_sampled import Crowding, Ring
from tests.inside import rules_of
from tests.own_scenarios import Duel

EVEN = np.full((2, 2), 0.5)


def field_of(game, **options):
    return Field(rules_of(game), np.random.default_rng(0), **options)


def samples_asked(field):
    """A list that gets the arguments of each later call of `field.sample`."""
    asked, sample = [], field.sample
    field.sample = lambda *arguments: asked.append(arguments) or sample(*arguments)
    return asked


def test_an_extragradient_step_adapts_to_each_states_stiffness():
    project, start, gains = field_of(Crowding()).project, np.full((3, 2), 0.5), np.array([[1, -1]])
    stiffness = np.array([[0], [6], [20]])
    profile, steps = extragradient_step(
        project,
        start,
        np.full((3, 1), 0.1),
        gains / 10,
        lambda x: gains / 10 - stiffness * (x - start),
    )
    assert profile == pytest.approx(0.5 + np.outer([0.01, 0.004, 0], [1, -1]))
    assert steps[:, 0] == pytest.approx([0.15, 0.1 / 1.2, 0.1 / 3])


@pytest.mark.parametrize("blurred", [True, False])
def test_extragradients_draws_sharpen_and_both_halves_of_a_step_share_them(blurred):
    field = field_of(Crowding(team_sizes=(800,)))
    asked = samples_asked(field)
    extragradient(field, EVEN, 80, 32, blurred)
    asked = [draws for _, *draws in asked]
    assert asked[1::2] == asked[2::2]
    draws, _, blocs = zip(*asked[1::2])
    assert draws == (16,) * 52 + (32,) * 28 and blocs[44:] == (np.inf,) * 36
    assert (blocs[0], blocs[22]) == pytest.approx((8, 80) if blurred else (np.inf, np.inf))


def test_the_jacobian_of_a_linear_game():
    field, profile = field_of(Ring(), unit=np.full(6, 1e-3)), np.tile([0.3, 0.7], (1, 3))
    (found,) = newton._jacobian(field, profile, field.around(profile, 256, 0)[1], 256, 0)
    # Going left pays 1/1000 of minus the next team's share on the left, and gains are centred.
    wanted = np.kron(np.roll(np.eye(3), 1, axis=1), np.outer([-0.5, 0.5], [0.7, -0.3]))
    assert found == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("share", [0, 0.3, 0.95, 0.9995, 1])
def test_a_difference_moves_half_a_player_and_half_the_counts_spread_within_the_simplex(share):
    field = field_of(Crowding(team_sizes=(400,)))
    _, gains_at = field.around(profile := np.tile([share, 1.0 - share], (2, 1)), 16, 0)
    asked = samples_asked(field)
    found = newton._jacobian(field, profile, gains_at, 16, 0)
    moved = min(share + (1 + binom.std(400, share)) / 2 / 400, 1)
    assert asked[1][0] == pytest.approx(np.tile([moved, 1 - moved], (2, 1)))
    assert np.isfinite(found).all()


@given(st.integers(0, 999))
def test_an_implicit_step_is_a_fixed_point(seed):
    rng, field = np.random.default_rng(seed), field_of(Duel(), unit=np.ones(6))
    profile, gains = field.project(rng.random((4, 6))), rng.normal(0, 0.4, (4, 6))
    jacobian = rng.normal(0, 0.1, (4, 6, 6))
    y = newton.implicit_step(field, profile, gains, jacobian)
    assert y == pytest.approx(field.project(profile + gains + np.matvec(jacobian, y - profile)))


def test_newton_measures_its_jacobian_anew_every_third_step(monkeypatch):
    at, measure = [], newton._jacobian
    monkeypatch.setattr(newton, "_jacobian", lambda *x: at.append(x[1][0, 0]) or measure(*x))
    monkeypatch.setattr(newton, "implicit_step", lambda _, profile, *__: profile - [0.01, -0.01])
    newton.newton(field_of(Crowding()), EVEN, 7, 16)
    assert at == pytest.approx([0.5, 0.47, 0.44])


def test_newton_shortens_the_steps_that_fail_and_lengthens_the_others(monkeypatch):
    def step(field, profile, gains, jacobian):
        pulls.append(abs(jacobian[0, 0, 0]))
        return np.tile([1.0, 0], (2, 1)) if len(pulls) == 1 else profile - [0.01, -0.01]

    pulls = []
    monkeypatch.setattr(newton, "implicit_step", step)
    assert newton.newton(field_of(Crowding()), EVEN, 3, 16)[:, 0] == pytest.approx(0.48)
    assert pulls[0] / np.array(pulls) == pytest.approx([1, 4, 1])


@pytest.mark.parametrize("edge", [10.0, 0.05])
def test_an_interval_covers_the_pooled_gain_and_the_held_out_one(edge):
    """One state, in which the player always takes the first of two actions."""
    gains = edge + np.linspace(-1, 1, 8)
    stays, policy = sparse.csr_array(np.ones((2, 1))), np.array([[1.0, 0]])
    replicates = [LonePlayer(policy, np.array([[0, gain]]), stays, 0.0) for gain in gains]
    regret, error, _ = estimates._regret(replicates, 0.01)
    reach = student.ppf(0.975, 7) * sem(gains)
    assert (regret, error) == pytest.approx((edge, reach + 0.01 * edge))


def test_an_interval_reaches_down_to_a_choice_that_was_made_without_its_draws():
    """The second and third actions tie, so each replicate is shown the worse of them."""
    luck, stays = np.linspace(-1, 1, 8), sparse.csr_array(np.ones((3, 1)))
    paid = [np.array([[0, 10 + x, 10 - x]]) for x in luck]
    regret, error, _ = estimates._regret([LonePlayer(np.eye(1, 3), r, stays, 0.0) for r in paid], 0)
    shown = 10 - np.abs(luck)
    lowest, _ = student.interval(0.95, 7, shown.mean(), sem(shown))
    assert (regret, regret - error) == pytest.approx((10, lowest))
