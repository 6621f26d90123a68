"""What NashQ and FFQ back up and play."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import team_symmetric_envs as tse
from rllib_delac import FFQConfig, NashQConfig
from tests import outside_envs as outside
from tests.driver import PLAIN, RAW, STILL_CRITIC, scramble
from tests.faults import fail_linear_programs
from tests.signal_games import signal_env
from tests.steps.test_count_critic import steps_of

STATES = np.eye(5, dtype=np.float32)
SEEN = STILL_CRITIC | PLAIN | RAW


def maximin(matrix):
    """The best lottery over the rows, and what it guarantees."""
    own, other = matrix.shape
    floors, bounds = np.hstack([-matrix.T, np.ones((other, 1))]), [(0, 1)] * own + [(None, None)]
    best = linprog([0] * own + [-1], floors, np.zeros(other), [[1] * own + [0]], [1], bounds)
    return best.x[:-1], best.x[-1]


def with_tables(run, tables):
    run.critic.payoffs = lambda states, target=False: tables[states.argmax(axis=1)]


def test_nashq_bootstraps_from_its_target_network_alone(drive):
    settings = {"steady_selection": False, "target_network_update_freq": 10**6}
    run, targets = drive("random_stochastic", "nashq", **SEEN | settings), []
    ((online, target),) = run.modules["critic"].get_target_network_pairs()
    for network in (torch.nn.Identity(), online, target):
        scramble(network)
        targets.append(run.fits(steps_of(run, 0, range(5), [1, 2, 3, 4, 0]))[0].targets)
    assert np.allclose(targets[0], targets[1]) and not np.allclose(targets[1], targets[2])


def test_nashqs_target_network_becomes_a_whole_copy_when_it_is_due(drive):
    run = drive("random_stochastic", "nashq", target_network_update_freq=1)
    ((online, target),) = run.modules["critic"].get_target_network_pairs()
    scramble(target)
    run.update()
    torch.testing.assert_close(list(target.parameters()), list(online.parameters()))


def test_nashq_plays_an_equilibrium_of_its_critic_in_each_state(drive):
    run = drive("random_stochastic", "nashq")
    run.update()
    played = [run.probs(team, STATES) for team in range(2)]
    for state, table in enumerate(run.critic.payoffs(STATES)):
        game = tse.TeamGame((2, 2), (2, 2), table)
        assert tse.regret(game, [x[state] / x[state].sum() for x in played]).max() < 1e-5


def test_untrained_nashq_plays_evenly(drive):
    run = drive("smart_grid", "nashq")
    assert np.ptp(run.probs(0, run.batch.obs[0])) == 0


@pytest.fixture
def ffq(drive):
    return drive(tse.random_stochastic((2, 3), num_states=3), "ffq", gamma=0.5, **SEEN)


@given(st.integers(0, 999), st.sampled_from([1e-9, 1, 1e9]), st.booleans())
def test_ffq_backs_up_and_plays_the_maximin_of_each_state_at_any_scale(ffq, seed, unit, tied):
    tables = np.random.default_rng(seed).uniform(-4, 5, size=(3, 2, 3, 4))
    tables = np.floor(tables) / 2 if tied else tables
    with_tables(ffq, unit * tables)
    (fit,) = ffq.fits(steps_of(ffq, 0, range(3), range(3)))
    for state, team in np.ndindex(3, 2):
        lottery, value = maximin(np.moveaxis(tables[state, team], team, 0))
        assert fit.targets[state, team] / unit == pytest.approx(0.5 * value, abs=1e-5)
        shares = lottery @ tse.count_vectors(2 + team, 2) / (2 + team)
        assert tied or ffq.probs(team, STATES[state, :3]) == pytest.approx(shares, abs=1e-4)


def test_a_failed_linear_program_leaves_only_the_mixed_games_unsolved(drive, monkeypatch):
    run = drive(tse.random_stochastic((1, 1), num_states=2), "ffq", gamma=0.5, **SEEN)
    fail_linear_programs(monkeypatch)
    first = np.array([np.eye(2), [[3, 2], [1, 0]]])
    with_tables(run, np.stack([first, -first], axis=1))
    (fit,) = run.fits(steps_of(run, 0, [0, 1], [0, 1]))
    assert fit.weights.tolist() == [0, 1] and fit.targets[1].tolist() == [1, -1]


def test_nashq_and_ffq_say_which_envs_they_do_not_fit():
    small, private = (
        tse.vector_env(make, 1).spec for make in (lambda: tse.parallel_env("gmp"), signal_env)
    )
    for config in (NashQConfig, FFQConfig):
        assert config.unsupported(small) is None and "symmetry check" in config.unsupported(private)
        assert "all see the state" in config.unsupported(
            replace(small, traits=replace(small.traits, shared_observations=False))
        )
    for players in (49, 50):  # Two payoffs in each of 100 x 50 cells are the limit.
        make = partial(tse.parallel_env, "random_zero_sum", team_sizes=(99, players))
        assert bool(FFQConfig.unsupported(tse.vector_env(make, 1).spec)) == (players == 50)


@pytest.mark.parametrize(("source", "logged"), [("gmp", False), (outside.Contextual, True)])
def test_nashqs_critic_gives_its_opinion_only_where_there_is_no_table(source, logged, drive):
    assert (("critic", "critic_regret") in drive(source, "nashq").update()) == logged


@pytest.mark.parametrize("critic", ["table", "factored"])
def test_nashq_names_the_settings_that_its_critic_does_not_use(critic, build):
    with pytest.warns(UserWarning) as warned:
        build("smart_grid", "nashq", critic=critic, lr=0.1, pool_targets=False)
    said = " ".join(str(warning.message) for warning in warned)
    assert "set critic_lr" in said and ("pool_targets" in said) == (critic == "factored")
