"""The pooled critic's parts, each against a plain version."""

from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from rllib_delac.data.returns import n_step_returns
from team_symmetric_envs.equilibria.simplex import project
from tests import changing_envs as changing
from tests.inside import learner_of, sampled
from tests.signal_games import SignalEnv, SignalGame

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS, st.integers(1, 6))
def test_projection_finds_the_nearest_allowed_strategy(seed, actions):
    rng = np.random.default_rng(seed)
    point, allowed = rng.normal(size=actions), rng.random(actions) < 0.7
    allowed[rng.integers(actions)] = True
    nearest = minimize(
        lambda x: ((x - point) ** 2).sum(),
        allowed / allowed.sum(),
        bounds=[(0, int(ok)) for ok in allowed],
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-12,
    )
    assert project(point, allowed) == pytest.approx(nearest.x, abs=1e-5)


@given(SEEDS, st.integers(1, 5))
def test_n_step_returns(seed, n):
    rng = np.random.default_rng(seed)
    r_t, discount_t, last = rng.normal(size=(9, 2)), rng.random((9, 2)), rng.random(9) < 0.3
    last[-1] = True
    returns, discounts, final = n_step_returns(r_t, discount_t, last, n)
    for start in range(9):
        stop = min(start + n - 1, start + last[start:].argmax())
        weights = np.vstack([np.ones(2), discount_t[start : stop + 1].cumprod(axis=0)])
        assert returns[start] == pytest.approx((weights[:-1] * r_t[start : stop + 1]).sum(axis=0))
        assert discounts[start] == pytest.approx(weights[-1]) and final[start] == stop


def remembered(learner, batch):
    """The batch as a new critic holds it."""
    learner.critic.replay.clear()
    learner.critic.observe(batch)
    return learner.critic.replay.oldest_first()


def with_rows(batch, obs, counts):
    """Steps in which the teams' rows are these."""
    return replace(batch[np.zeros(len(obs[0]), int)], obs=obs, counts=counts)


@pytest.fixture
def sorters(build):
    algorithm = build(changing.Sorters)
    return learner_of(algorithm), sampled(algorithm)


def tally(obs, counts):
    found = Counter()
    for step, row, action in zip(*counts.nonzero()):
        found[step, *obs[step, row], action] += counts[step, row, action]
    return found


@given(SEEDS, st.integers(1, 8), st.sampled_from([0.0, 0.3, 1.0]))
def test_merging_rows_keeps_who_saw_and_played_what(sorters, seed, rows, filled):
    rng = np.random.default_rng(seed)
    obs = rng.integers(2, size=(5, rows, 2)).astype(np.float32)
    counts = rng.integers(3, size=(5, rows, 3)) * (rng.random((5, rows, 1)) < filled)
    learner, batch = sorters
    steps = remembered(learner, with_rows(batch, [obs] * 3, [counts] * 3))
    merged, sums = steps.obs[0], steps.counts[0]
    assert tally(merged, sums) == tally(obs, counts)
    assert (sums > 0).sum() == len(tally(obs, counts))
    group = steps.groups()[0]
    assert tally(group.seen[group.index], sums) == tally(obs, counts)
    assert len(np.unique(group.seen, axis=0)) == len(group.seen)
    assert group.agents.sum() == counts.sum()


def test_teammates_who_see_the_same_explore_together(build):
    exploration = build(changing.Sorters, epsilon_start=1).config.exploration_at(0)
    obs = np.tile(np.array([[0.0], [1.0], [0.0]]), (50, 1, 1))
    rng, uniform = np.random.default_rng(0), np.full((50, 3, 4), 0.25)
    probs = exploration.behaviour(uniform, None, rng, obs)
    assert np.array_equal(probs[:, 0], probs[:, 2])
    assert (probs[:, 0] != probs[:, 1]).all()
    assert len(np.unique(probs[:, 0].argmax(axis=1))) == 4


@pytest.fixture
def trained(build):
    rules = SignalGame("waves", players=2, signals=3, zero_sum=False, seed=0, actions=2)
    algorithm = build(lambda: SignalEnv(rules))
    algorithm.train()
    return learner_of(algorithm), sampled(algorithm)


def agent_by_agent(learner, obs, actions):
    """The critic's values, with each team's mean taken over its agents one at a time."""
    net = learner.critic.module.net
    means = [
        sum(team.each(torch.tensor(o[None]))[0, a] for o, a in zip(seen, played)) / len(played)
        for team, seen, played in zip(net.teams, obs, actions)
    ]
    outputs = net.outputs(torch.cat(means), torch.zeros(0)).detach().numpy()
    return learner.critic.module.scale.to_values(outputs)


def test_the_critic_on_merged_rows_is_the_mean_over_agents(trained):
    learner, batch = trained
    steps = remembered(learner, batch[:20])
    rows = learner.critic._rows(steps.groups(), steps.counts)
    given = {"rows": rows, "state": torch.zeros(20, 0)}
    outputs = learner.critic.module.forward_train(given)["outputs"].detach().numpy()
    values = learner.critic.module.scale.to_values(outputs)
    assert values.std(axis=0).min() > 0.1
    for step in range(20):
        obs, actions = [o[step, ::-1] for o in batch.obs], [batch.actions(t)[step] for t in (0, 1)]
        swapped = agent_by_agent(learner, obs, [a[::-1] for a in actions])
        assert values[step] == pytest.approx(swapped, abs=1e-4)


def test_stage_payoffs_match_an_expansion_over_all_joint_actions(trained):
    learner, batch = trained
    rows = np.unique(batch.obs[0].reshape(-1, 5), axis=0)
    obs, draws = [rows[[0, 0]], rows[[1, 2]]], 20_000
    tiled = [np.tile(o, (draws, 1, 1)) for o in obs]
    steps = remembered(learner, with_rows(batch, tiled, [np.tile([1, 0], (draws, 2, 1))] * 2))
    obs[1] = steps.obs[1][0]  # Merging may have swapped the rows.
    learner.critic.minibatches, learner.steps = [steps], learner.config.schedule_steps
    games = learner.critic.stage_games()
    probs = np.array([[0.3, 0.7], [0.3, 0.7], [0.9, 0.1], [0.4, 0.6]])
    payoffs = games.payoffs([np.tile(x, (draws, 1, 1)) for x in (probs[:1], probs[2:])])
    for agent, team, row in ((0, 0, 0), (2, 1, 0), (3, 1, 1)):
        expected = np.zeros(2)
        for joint in product(range(2), repeat=4):
            prob = np.delete(probs[range(4), joint], agent).prod()
            expected[joint[agent]] += (
                prob * agent_by_agent(learner, obs, [joint[:2], joint[2:]])[team]
            )
        found = payoffs[team][:, row].mean(axis=0)
        assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.01)


def test_rescaling_changes_no_value(trained):
    learner, batch = trained
    arguments = [o[0] for o in batch.obs], [batch.actions(team)[0] for team in (0, 1)]
    before = agent_by_agent(learner, *arguments)
    learner.critic.module.rescale(np.array([30.0, -4.0]), np.array([9.0, 0.1]), 0.5, keep=True)
    assert agent_by_agent(learner, *arguments) == pytest.approx(before, abs=1e-4)


def test_replay_widens_for_a_more_varied_step_within_its_budget(sorters, build):
    (learner, batch), rng = sorters, np.random.default_rng(0)
    alike = (batch.obs[0] == batch.obs[0][:, :1]).all(axis=(1, 2))
    batch.team_rewards[:, 0], batch.last[:] = np.arange(len(batch)), True
    narrow, wide = (remembered(learner, batch[part]) for part in (alike, ~alike))
    assert narrow.obs[0].shape[1] == 1 < wide.obs[0].shape[1]
    critic = learner_of(build(changing.Sorters, replay_bytes=60 * wide[:1].nbytes)).critic
    critic.observe(batch[alike])
    critic.observe(batch[~alike][:50])
    drawn = critic.replay.sample(3000, rng)
    numbers = drawn.rewards[:, 0].astype(int)
    assert set(numbers) == {*np.flatnonzero(alike)[-10:], *np.flatnonzero(~alike)[:50]}
    assert tally(drawn.obs[0], drawn.counts[0]) == tally(
        batch.obs[0][numbers], batch.counts[0][numbers]
    )
