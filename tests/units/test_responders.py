"""The parts of a learned response, and the estimate's budget."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rllib_delac.evaluation.estimator import FEWEST_STEPS, Estimator, measured_regret
from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes
from rllib_delac.evaluation.responders.control_variate import ControlVariate
from rllib_delac.evaluation.responders.regression import Ridge
from rllib_delac.sampling.actors import actors_for
from rllib_delac.sampling.info import describe
from rllib_delac.sampling.source import EnvSource
from tests.hidden_games import random_stochastic_case, table_policy
from tests.play.test_exploit import GAME, MIXED, TEAMS


@pytest.mark.parametrize("deviators", [True, False])
def test_the_control_variate_has_no_mean_however_wrong_its_guess(deviators):
    info, rng = describe(EnvSource.of(GAME), {}), np.random.default_rng(0)
    actors = actors_for(table_policy(TEAMS, MIXED), info)
    change = Deviation(0, lambda obs, agents, policy: policy[:, ::-1], whole=False)
    with PairedEpisodes(info, 1, actors) as play:
        first, second = (play.record(actors, seed, 4000, change) for seed in range(2))
    control = ControlVariate(0, (), 24, rng)
    control.learn(first, first.counts[0][:, :, 0].sum(axis=1) ** 3.0)
    found = control.of(second, deviators)
    assert found.std() > 1 and abs(found.mean()) < 3 * found.std() / len(found) ** 0.5


@given(st.integers(0, 999))
def test_ridge_with_no_noise_is_weighted_least_squares(seed):
    rng = np.random.default_rng(seed)
    x, y, weights = rng.normal(size=(200, 4)), rng.normal(size=(200, 1)), rng.random((200, 1))
    ridge = Ridge((4, 1), memory=1)
    ridge.add(x, weights)
    expected = np.linalg.lstsq(x * weights**0.5, y * weights**0.5)[0]
    assert ridge.fit(weights * y, 1e-12).weights == pytest.approx(expected, abs=1e-4)


def test_it_errs_high_on_a_few_long_episodes():
    shares = []
    for seed in range(6):
        make, policy, true = random_stochastic_case(seed, cycles=25)
        info = describe(EnvSource.of(make), {})
        found = measured_regret(info, actors_for(policy, info), FEWEST_STEPS, [seed])
        shares.append(found["regret_estimate"] / true.max())
    assert np.nanmin(shares) > 0.5 and np.isfinite(shares).sum() >= 3 and np.nanmedian(shares) > 1


@pytest.mark.parametrize("share", [0.2, 1.0])
@pytest.mark.parametrize("end", [512, 50_000, 1_000_000])
def test_it_spends_about_its_budget(end, share):
    estimator, spent = Estimator(), 0
    for steps in range(256, end + 256, 256):
        if due := estimator.steps_due(steps, end, share, final=steps >= end):
            estimator.latest, spent = {"estimated_at": steps}, spent + due
    assert spent == pytest.approx(max(share * end, 2 * 128), rel=0.12)
