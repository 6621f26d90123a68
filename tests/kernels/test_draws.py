"""Draws of counts, against SciPy, and the mean of their moves."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from scipy.stats import binom

from team_symmetric_envs.equilibria.sampled.draws import Points, Quantiles, binomial_quantile
from team_symmetric_envs.equilibria.sampled.moves import mean_moves
from tests.inside import rules_of
from tests.own_scenarios import scenario


@given(st.integers(0, 200_000), st.floats(1e-6, 0.5), st.floats(1e-6, 1 - 1e-6))
def test_binomial_quantiles_match_scipys(n, p, u):
    assert abs(binomial_quantile(n, p, u, ndtri(u)) - binom.ppf(u, n, p)) <= (n * p > 30)


@pytest.mark.parametrize("p", [0.001, 0.1, 0.3, 0.5, 0.8, 0.999])
@pytest.mark.parametrize(("variance", "misplaced"), [(29, 0), (31, 1e-3)])
def test_a_draw_is_the_quantile_but_for_one_in_a_thousand(p, variance, misplaced):
    players, u = int(variance / p / (1 - p)), (np.arange(20_000) + 0.5) / 20_000
    found = Quantiles(u.reshape(1, -1, 1)).counts(players, np.array([[p, 1 - p]]))[0, :, 0]
    errors = np.abs(found - binom.cdf(np.arange(players), players, p).searchsorted(u))
    assert errors.max() <= 1 and errors.mean() <= misplaced


def test_probabilities_that_add_up_short_of_one_give_no_quantile_past_the_whole_team():
    assert all(binomial_quantile(n, 0.37, 1.0, 9.0) <= n for n in range(60))


@pytest.mark.parametrize("players", [1, 7, 1000, 100_000])
def test_drawn_counts_are_multinomial(players):
    rng, x = np.random.default_rng(0), np.array([0.02, 0.7, 0.0, 0.28, 0.0, 0.0])
    (team,) = Points([6], 2**14, rng).shifted(1, rng)
    (counts,) = team.counts(players, x[None])
    assert (counts.sum(axis=1) == players).all()
    assert counts.mean(axis=0) == pytest.approx(players * x, abs=0.002 * players**0.5)
    assert np.cov(counts.T) / players == pytest.approx(np.diag(x) - np.outer(x, x), abs=0.002)


@pytest.mark.parametrize("players", [80, 1003])
def test_a_bloc_moves_its_share_of_the_players(players):
    rng, x = np.random.default_rng(0), np.array([[0.2, 0.5, 0.3]])
    (team,) = Points([3], 64, rng).shifted(1, rng)
    found, shares = team.counts(players, x, blocs=8), team.counts(8, x) / 8
    assert found.cumsum(axis=2) == pytest.approx(players * shares.cumsum(axis=2), abs=0.5)


def test_the_moves_kernel_matches_numpy():
    game, rng = scenario("network_slicing", 9), np.random.default_rng(0)
    counts = [rng.multinomial(9, [0.3, 0.3, 0.4], 72) for _ in range(2)]
    outcomes = rules_of(game).outcomes(np.arange(72) % 36, counts)
    joint = np.einsum("ba,bc,bd->bacd", *outcomes.by_variable((3, 4, 3)))
    expected = joint.reshape(18, 4, 36).mean(axis=1)
    assert mean_moves(outcomes, (3, 4, 3), 4).toarray() == pytest.approx(expected)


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
