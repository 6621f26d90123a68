"""The pure functions behind the learners, against numbers worked out another way."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from rllib_delac.critics.counts.backups import cell_targets, pooled
from rllib_delac.data.keys import distinct_rows, leaders
from rllib_delac.data.returns import flow_returns, lambda_returns, log_probs
from rllib_delac.fast.optimiser import FlatAdam
from tests.inside import learner_of

Experience = namedtuple("Experience", "states origin cell successor visits rewards")


@given(st.integers(1, 40), st.floats(0, 1), st.integers(0, 999))
def test_lambda_returns_match_the_backward_loop(steps, lambda_, seed):
    rng = np.random.default_rng(seed)
    r, v = rng.normal(size=(2, steps, 2))
    discount = rng.choice([0, 0.9], steps, p=[0.1, 0.9])
    last = np.append(rng.random(steps - 1) < 0.1, True)
    expected = np.zeros((steps, 2))
    for t in reversed(range(steps)):
        ahead = v[t] if last[t] else (1 - lambda_) * v[t] + lambda_ * expected[t + 1]
        expected[t] = r[t] + discount[t] * ahead
    assert lambda_returns(r, discount, v, last, lambda_) == pytest.approx(expected)


def test_targets_bootstrap_except_at_the_end_and_skip_unknown_values():
    # One cell of state 0: once to the end, twice to state 1, and once to state 2.
    zeros, rewards = np.zeros(3, dtype=int), np.array([[1.0], [4], [100]])
    experience = Experience(
        None, zeros, zeros, np.array([-1, 1, 2]), np.array([1.0, 2, 1]), rewards
    )
    found = cell_targets(
        experience, np.array([[0.0], [10], [7]]), np.array([True, True, False]), 0.5
    )
    assert found.visits.tolist() == [3]
    assert found.targets.tolist() == [[(1 + 4 + 2 * 0.5 * 10) / 3]]


def test_pooling_removes_noise_and_keeps_real_differences():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 60)
    trend, visits = np.stack([x**0, x], axis=1), np.full((1, 60), 25.0)
    noise, squares = rng.normal(0, 0.2, 60), np.full((1, 1, 60), 24.0)
    for truth, most in ((3 + x, 0.1), (rng.normal(0, 5, 60), 0.25)):
        estimate = pooled(visits, (truth + noise)[None, None], squares, trend)[0, 0]
        assert np.sqrt(np.mean((estimate - truth) ** 2)) < most
    assert np.array_equal(pooled(visits, truth[None, None], 0 * squares, trend)[0, 0], truth)


@pytest.mark.parametrize("states", [1, 2])
def test_the_smooth_critics_small_game_has_the_large_games_equilibria(states, build):
    torch.manual_seed(0)
    sizes, actions = (30, 9), (2, 3)
    game = tse.random_stochastic(sizes, actions, num_states=2)
    critic = learner_of(build(game, critic="smooth", hidden_layers=[8])).critic.module
    torch.nn.init.normal_(critic.net[-1].weight)
    seen, cells = np.eye(2, dtype=np.float32)[:states], np.arange(31 * 55)
    table = critic.predict(
        *map(torch.as_tensor, critic.encode(seen, 0 * cells + states - 1, cells))
    )
    large = tse.TeamGame(sizes, actions, table.detach().numpy().T.reshape(2, 31, 55))
    assert critic.stage_sizes == (8, 8)
    found = tse.solve(tse.TeamGame((8, 8), actions, critic.stage_games(torch.tensor(seen))[-1]))
    assert tse.regret(large, found.strategies).max() < 1e-5
    assert tse.values(large, found.strategies) == pytest.approx(found.values, abs=1e-4)


def test_flat_adam_is_torchs_adam():
    torch.manual_seed(0)
    ours, theirs, x = torch.nn.Linear(3, 2), torch.nn.Linear(3, 2), torch.randn(9, 3)
    theirs.load_state_dict(ours.state_dict())
    flat = FlatAdam(list(ours.parameters()), (0.8, 0.95))
    flat.param_groups[0]["lr"] = 0.1
    adam = torch.optim.Adam(theirs.parameters(), 0.1, (0.8, 0.95))
    for _ in range(20):
        flat.descend(torch.autograd.grad(ours(x).square().sum(), flat.parameters), clip=0.5)
        adam.zero_grad()
        theirs(x).square().sum().backward()
        torch.nn.utils.clip_grad_norm_(theirs.parameters(), 0.5)
        adam.step()
    assert torch.allclose(ours.weight, theirs.weight, atol=1e-5)


@given(st.integers(0, 99), st.floats(0, 1))
def test_returns_by_flows_are_the_means_of_the_agents_own(seed, lambda_):
    """With one agent, each row's mean is that agent's. With many, each step's mean is theirs."""
    rng = np.random.default_rng(seed)
    r_t, v_t, last = rng.random(8), rng.random((8, 3)), np.append(rng.random(7) < 0.3, True)
    discount_t, steps = 0.9 * (rng.random(8) < 0.8), np.arange(8)[:, None]
    for agents in (1, 6):
        path, played = rng.integers(3, size=(9, agents)), rng.integers(2, size=(8, agents))
        flows = np.zeros((8, 3, 2, 3), int)
        np.add.at(flows, (steps, path[:-1], played, path[1:]), 1)
        each = lambda_returns(r_t[:, None], discount_t, v_t[steps, path[1:]], last, lambda_)
        found = flow_returns(r_t, discount_t, v_t, flows, last, lambda_)[steps, path[:-1], played]
        assert found.mean(axis=1) == pytest.approx(each.mean(axis=1))


@given(st.integers(0, 999))
def test_pooled_targets_are_the_random_effects_estimate(seed):
    """One state, whose steps each reach one of four others. The last cell is never visited."""
    rng, roster = np.random.default_rng(seed), tse.random_general_sum((9,))
    cell = np.repeat(np.arange(9), rng.integers(1, 4, 9))
    successor, visits = rng.integers(1, 5, len(cell)), rng.integers(1, 4, len(cell))
    v_t = rng.normal(size=(5, 2))  # Each column is pooled by itself.
    steps = Experience(None, 0 * cell, cell, successor, 1.0 * visits, np.zeros((len(cell), 2)))
    found = cell_targets(steps, v_t, np.ones(5, bool), 0.5, roster).targets[:, 1]
    each = [np.repeat(0.5 * v_t[successor, 1], visits * (cell == c)) for c in range(9)]
    n, means = np.array([(len(x), x.mean()) for x in each]).T
    design = np.vander(np.arange(9), 3) * n[:, None] ** 0.5
    hat = design @ np.linalg.pinv(design)
    residuals = means - hat @ (means * n**0.5) / n**0.5
    noise = sum(len(x) * x.var() for x in each) / max(n.sum() - 9, 1)
    real = max(n @ residuals**2 - noise * (9 - 3), 0) / (n @ (1 - np.diag(hat)))
    assert found == pytest.approx(means - residuals * noise / (noise + n * real), abs=1e-4)


def test_huge_logits_have_finite_log_probabilities():
    logits = np.array([[1000, 999], [-1000, -1001]], np.float32)
    assert log_probs(logits) == pytest.approx(np.tile(-np.log1p(np.exp([-1, 1])), (2, 1)))


@given(
    st.integers(1, 60), st.integers(0, 4), st.sampled_from(["f4", "f8", "i1"]), st.integers(0, 999)
)
def test_distinct_rows_are_those_that_a_dictionary_finds(count, width, kind, seed):
    # In 64 bits, 1 + 1e-12 differs from 1.
    rows = np.random.default_rng(seed).choice([-1, 1, 1 + 1e-12], (count, width)).astype(kind)
    distinct, which = distinct_rows(rows)
    assert list(map(tuple, distinct)) == list(dict.fromkeys(map(tuple, rows)))
    assert np.array_equal(distinct[which], rows)


@given(st.integers(1, 6), st.integers(1, 30), st.integers(0, 999))
def test_a_leader_is_the_first_row_of_its_step_that_saw_the_same(steps, rows, seed):
    obs = np.random.default_rng(seed).integers(2, size=(steps, rows, 2)).astype(np.float32)
    assert leaders(obs).tolist() == [[step.index(row) for row in step] for step in obs.tolist()]


def test_pooling_is_blind_to_a_level_that_a_states_cells_share():
    rng, trend = np.random.default_rng(0), np.vander(np.linspace(0, 1, 6), 3)
    visits, means = np.full((2, 6), 2.0), rng.normal(0, 0.01, (1, 2, 6))
    levels = np.array([[1e6], [-3e6]])
    low, high = (pooled(visits, means + x, 0 * means + 1e-3, trend) for x in (0, levels))
    assert high - levels == pytest.approx(low, abs=1e-7)
