"""The samples that IPPO, IA2C, MAPPO and CA2C give to RLlib's PPO loss."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from rllib_delac import CA2CConfig, SetupError
from tests import changing_envs as changing
from tests import driver
from tests.driver import PLAIN, RAW, Driver, lambda_returns, numbers, paying, scramble, set_outputs
from tests.inside import config_for
from tests.own_scenarios import Duel
from tests.own_state_games import Workshop
from tests.small_envs import Aim

STILL = PLAIN | driver.STILL | driver.STILL_CRITIC | {"train_batch_size": 64, "minibatch_size": 64}


def samples(run, team=0, batch=None):
    """The columns of an update's one minibatch, with the critic's `values`."""
    (call,) = run.losses(team, batch)
    columns = {name: numbers(column) for name, column in call.batch.items()}
    return columns | {"values": numbers(call.fwd_out["embeddings"])}


def by_action(found, steps, actions):
    """The sum of the advantages of each step's samples of each action. Shape (B, A)."""
    played = np.eye(actions)[found["actions"].astype(int)] * found["advantages"][:, None]
    return played.reshape(steps, -1, actions).sum(axis=1)


def standardised(x):
    return (x - x.mean()) / x.std()


@pytest.mark.parametrize(("size", "parts"), [(None, 1), (128, 2), (100, 3)])
def test_each_epoch_deals_out_once_the_sample_of_every_agent_who_acted(size, parts, drive):
    settings = {"minibatch_size": size, "train_batch_size": 256, "num_epochs": 2, "gamma": 0.0}
    run = drive(changing.Shifts, "ippo", **PLAIN | RAW | settings)
    paid = np.arange(2.0 * len(run.batch)).reshape(-1, 2)
    dealt = run.losses(0, replace(run.batch, rewards=[paid]))
    assert len(dealt) == 2 * parts
    for epoch in (dealt[:parts], dealt[parts:]):
        found = torch.cat([call.batch["value_targets"] for call in epoch]).tolist()
        assert sorted(found) == list(paid[run.batch.counts[0].any(axis=2)])


@pytest.fixture(params=[("ippo", 0.0), ("ippo", 0.8), ("mappo", 0.5), ("mappo", 1.0)], ids=str)
def gae(request, drive):
    algo, lambda_ = request.param
    settings = {"lambda_": lambda_, "gamma": 0.9, "num_envs_per_env_runner": 8, **STILL, **RAW}
    run = drive("random_stochastic", algo, params={"max_cycles": 3}, **settings)
    scramble(run.teams[0])
    return run, lambda_


@given(st.integers(2, 40), st.integers(0, 999))
def test_advantages_subtract_the_value_and_bootstrap_past_a_time_limit(gae, steps, seed):
    (run, lambda_), rng = gae, np.random.default_rng(seed)
    batch = paying(run.batch[np.arange(steps)], rng.normal(size=steps))
    batch.terminated[:] = batch.ended[0][:, 0] = rng.random(steps) < 0.1
    batch.last[:] = batch.done | batch.terminated | (np.arange(steps) == steps - 1)
    v_tm1, v_t = (run.values(0, state) for state in (batch.state, batch.new_state))
    r_t, discount_t = batch.team_rewards[:, 0], 0.9 * ~batch.terminated
    wanted, found = (
        lambda_returns(r_t, discount_t, v_t, batch.last, lambda_),
        samples(run, 0, batch),
    )
    assert found["value_targets"][::2] == pytest.approx(wanted, abs=1e-4)
    assert found["advantages"][::2] == pytest.approx(standardised(wanted - v_tm1), abs=1e-3)


@pytest.mark.parametrize("algo", ["ippo", "mappo"])
def test_value_targets_are_standardised_over_those_who_acted(algo, drive):
    run = drive(changing.Shifts, algo, **STILL)
    targets = samples(run)["value_targets"]
    assert (targets.mean(), targets.std()) == pytest.approx((0, 1), abs=1e-4)


def agent_states(state, obs, present):
    """The state beside each agent's view, or beside its first present teammate's. (B, R, w)."""
    return np.array(
        [
            [[*here, *views[row if there[row] else there.argmax()]] for row in range(len(there))]
            for here, views, there in zip(state, obs, present)
        ]
    )


@pytest.mark.parametrize("source", [changing.Shifts, changing.Sorters])
def test_mappos_critic_reads_the_state_and_the_agents_own_view(source, drive):
    settings = {"lambda_": 0.5, "gamma": 0.9, "normalise_observations": False, **STILL, **RAW}
    run = drive(source, "mappo", **settings)
    scramble(run.teams[0])
    batch, present, mask = run.batch, run.batch.counts[0].any(axis=2), run.batch.counts[0].shape[2]
    v_tm1, v_t = (
        run.values(0, agent_states(state, obs[0][..., :-mask], there))
        for state, obs, there in (
            (batch.state, batch.obs, present),
            (batch.new_state, batch.new_obs, batch.new_agents[0] > 0),
        )
    )
    r_t, discount_t = batch.team_rewards[:, 0], 0.9 * ~batch.terminated
    wanted = np.transpose([lambda_returns(r_t, discount_t, v, batch.last, 0.5) for v in v_t.T])
    found = samples(run)
    assert (np.ptp(v_tm1, axis=1).max() > 0.01) == (source is changing.Sorters)
    assert found["value_targets"] == pytest.approx(wanted[present], abs=1e-4)
    assert found["advantages"] == pytest.approx(standardised((wanted - v_tm1)[present]), abs=1e-3)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("progress", "bonus"), [(0, 0.4), (0.5, 0.25), (2, 0.1)])
def test_the_entropy_bonus_falls_in_a_straight_line(progress, bonus, compiled, drive):
    settings = {"entropy_coeff": 0.4, "entropy_decay": 0.25, "compiled": compiled}
    run = drive("gmp", "ippo", **STILL | settings)
    logged = run.update(progress=progress)
    total, policy, value, entropy = (
        logged[run.names[0], key] for key in ("total_loss", "policy_loss", "vf_loss", "entropy")
    )
    assert total == pytest.approx(policy + value - bonus * entropy, abs=1e-4)


def test_the_return_of_an_agent_who_steps_out_ends_in_its_value(drive):
    run = drive(
        changing.Shifts, "ippo", lambda_=1.0, gamma=0.5, normalise_observations=False, **STILL | RAW
    )
    scramble(run.teams[0])
    batch, present = run.batch, run.batch.counts[0].any(axis=2)
    batch.ended[0][:] = False  # As if they were truncated.
    left, v_t = batch.new_agents[0] == 0, run.values(0, batch.new_obs[0])
    each = zip(batch.rewards[0].T, v_t.T, left.T)
    wanted = [lambda_returns(r, [0.5] * len(r), v, batch.last | out, 1) for r, v, out in each]
    assert 0 < left[present & ~batch.last[:, None]].mean() < 1
    assert samples(run)["value_targets"] == pytest.approx(np.transpose(wanted)[present], abs=1e-4)


@pytest.mark.parametrize("source", [Workshop, "delivery_fleets"])
def test_with_own_states_an_actions_return_follows_its_agents(source, drive):
    settings = {"lambda_": 0.5, "gamma": 0.9, "normalise_observations": False, **STILL, **RAW}
    run = drive(source, "ippo", params={"team_sizes": (9, 4)}, **settings)
    scramble(run.teams[0])
    batch, counts, flows = run.batch, run.batch.counts[0], run.batch.flows[0]
    v_tm1, v_t = (run.values(0, obs[0]) for obs in (batch.obs, batch.new_obs))
    returns, means = np.zeros(counts.shape), np.zeros((len(batch) + 1, counts.shape[1]))
    for t in reversed(range(len(batch))):
        later = v_t[t] if batch.last[t] else (v_t[t] + means[t + 1]) / 2
        arrived = flows[t] @ later / counts[t].clip(min=1)
        returns[t] = batch.team_rewards[t, 0] + 0.9 * (not batch.terminated[t]) * arrived
        means[t] = (returns[t] * counts[t]).sum(axis=1) / counts[t].sum(axis=1).clip(min=1)
    played, found = np.nonzero(counts), samples(run)
    assert found["value_targets"] == pytest.approx(means[played[:2]], abs=1e-4)
    weights = counts[played] / counts[played].mean()
    wanted = standardised(returns[played] - v_tm1[played[:2]]) * weights
    assert found["advantages"] == pytest.approx(wanted, abs=1e-3)


def test_mappo_fits_the_steps_where_its_whole_team_is_away(local_ray):
    config = config_for(changing.Reinforced, "mappo", gamma=0.0, **STILL | RAW)
    run = Driver(config.training(vf_loss_coeff=0.3).build_algo())
    scramble(run.teams[0])
    away = ~run.batch.counts[0].any(axis=(1, 2))
    first_view = run.batch.obs[0][:, 0, : -run.batch.counts[0].shape[2]]
    errors = np.square(run.values(0, np.hstack([run.batch.state, first_view])) - 2)[away]
    (call,) = run.losses(0, paying(run.batch, 2))
    added = call.metrics["army", "total_loss"] - call.loss.item()
    assert away.any() and added == pytest.approx(0.3 * errors.mean(), rel=1e-4)
    run.algorithm.stop()


@pytest.mark.parametrize("algo", ["ippo", "mappo", "ia2c"])
def test_an_advantage_counts_once_for_each_agent_who_played_the_action(algo, drive):
    run = drive(Duel, algo, params={"team_sizes": (7, 2)}, gamma=0.0, **STILL | RAW)
    for team, batch in enumerate([run.batch] * 2):
        counts = batch.counts[team][:, 0]
        each = standardised(batch.team_rewards[:, team] - run.values(team, batch.state))
        found = samples(run, team)
        mean = by_action(found, len(batch), 3) / len(found["actions"])
        assert mean == pytest.approx(each[:, None] * counts / counts.sum(), abs=1e-6)


def test_huge_logits_have_finite_log_probabilities(drive):
    run = drive("gmp", "ippo", **STILL)
    set_outputs(run.teams[0].pi, [1000, 999])
    found = samples(run)
    assert found["action_logp"] == pytest.approx(-np.log1p(np.exp(2 * found["actions"] - 1)))


def test_a_gaussians_samples_are_what_the_env_got_with_torchs_densities(drive):
    class Aimed(Aim):
        def pay(self, actions):
            return float(actions[0] @ [1, 10] + actions[1] @ [100, 0.1])

    run = drive(Aimed, "ippo", **STILL | RAW)
    scramble(run.teams[0])
    found = samples(run)
    means, logs = torch.tensor(found["action_dist_inputs"]).chunk(2, dim=1)
    wanted = torch.distributions.Normal(means, logs.exp()).log_prob(torch.tensor(found["actions"]))
    assert found["action_logp"] == pytest.approx(numbers(wanted).sum(axis=1), rel=1e-4)
    points = (found["actions"].clip(-1, 1) * [2, 4] + [0, 4]).reshape(-1, 4)
    assert points @ [1, 10, 100, 0.1] == pytest.approx(run.batch.team_rewards[:, 0], abs=1e-3)


def test_an_action_that_its_gaussian_has_left_behind_keeps_a_finite_ratio(drive):
    run = drive(Aim, "ippo", **STILL | RAW)
    samples(run)
    output = run.teams[0].policy_layers[-1]
    output.bias.data.copy_(torch.tensor([3.0, 3.0, -5.0, -5.0]))
    found = samples(run, batch=run.batch)
    floor = torch.distributions.Normal(0.0, np.exp(-5.0)).log_prob(torch.tensor(6 * np.exp(-5.0)))
    assert found["action_logp"] == pytest.approx(2 * float(floor), rel=1e-4)


def joint(state, counts, alone=False):
    """CA2C's critic reads the state, and then each agent's action or each row's shares."""
    parts = [own / (1 if alone else own.sum(axis=(1, 2), keepdims=True)) for own in counts]
    return np.hstack([state, *(part.reshape(len(state), -1) for part in parts)])


def counterfactual(run, team, alone):
    """Q, less its mean over one agent's actions, for each step, row and action that was played."""
    batch, cells = run.batch, np.nonzero(run.batch.counts[team])
    actions, picked = batch.counts[team].shape[2], np.arange(len(cells[0]))
    q = np.zeros((len(picked), actions))
    for action in range(actions):
        other = batch[cells[0]]
        other.counts[team][picked, *cells[1:]] -= 1
        other.counts[team][picked, cells[1], action] += 1
        q[:, action] = run.values(team, joint(other.state, other.counts, alone))
    baselines = (run.probs(team, batch.obs[team])[cells[:2]] * q).sum(axis=1)
    return cells, q[picked, cells[2]] - baselines, baselines


@pytest.mark.parametrize(
    ("source", "params", "alone"),
    [
        ("smart_grid", {}, False),
        ("random_general_sum", {"team_sizes": (2, 600)}, False),  # More than a byte can count.
        ("random_general_sum", {"team_sizes": (1, 1), "num_actions": 200}, False),
        (Workshop, {"team_sizes": (70, 5), "horizon": 3}, False),
        (changing.Sorters, {}, True),
    ],
)
def test_ca2c_subtracts_the_mean_over_the_agents_own_actions(
    source, params, alone, drive, monkeypatch
):
    settings = {"gamma": 0.0, "hidden_layers": [8]}
    run = drive(
        source, "ca2c", params=params, normalise_observations=False, **STILL | RAW | settings
    )
    scramble(run.teams[1])
    batch, sizes, linear = run.batch, [], torch.nn.Linear.forward
    cells, gains, baselines = counterfactual(run, 1, alone)
    agents = batch.counts[1][cells]
    scale = np.cov(batch.team_rewards[cells[0], 1] - baselines, fweights=agents, ddof=0) ** 0.5
    monkeypatch.setattr(
        torch.nn.Linear, "forward", lambda f, x: sizes.append(x.numel()) or linear(f, x)
    )
    found = samples(run, 1)
    wanted = gains * agents / agents.sum() / scale
    means = found["advantages"] / len(found["advantages"])
    if batch.counts[1].shape[1] == 1:
        means = by_action(found, len(batch), batch.counts[1].shape[2])[cells[::2]] / len(means)
    assert means == pytest.approx(wanted, abs=3e-3 * np.abs(wanted).max())
    assert max(sizes) <= 1.15 * 2**22  # With 200 actions, the switched ones come in parts.


def test_ca2c_bootstraps_from_the_next_state_and_the_policys_shares(drive):
    starts = [[1.0, 0.0], [0.0, 1.0]]
    settings = {"initial_strategies": starts, "lambda_": 0.0, "gamma": 0.5, **STILL, **RAW}
    run = drive("random_stochastic", "ca2c", **settings)
    ahead = np.hstack([run.batch.new_state, np.tile(np.ravel(starts), (len(run.batch), 1))])
    wanted = run.batch.team_rewards[:, 0] + 0.5 * run.values(0, ahead)
    assert samples(run)["value_targets"][::2] == pytest.approx(wanted, abs=1e-5)


def test_ca2c_takes_a_huge_team_with_own_states_only_as_counts(build):
    huge = {"team_sizes": (20_000, 20_000)}
    assert (
        CA2CConfig.unsupported(tse.vector_env(lambda: tse.parallel_env(Workshop, **huge), 1).spec)
        is None
    )
    with pytest.raises(SetupError, match="size limit"):
        build(Workshop, "ca2c", params=huge, sampler="stock")


def test_ca2c_samples_its_baseline_among_many_actions(drive):
    class Wide(changing.Clocked):
        num_actions = 300

    first = np.eye(1, 300).tolist()  # So every draw is that action.
    run = drive(Wide, "ca2c", gamma=0.0, hidden_layers=[8], initial_strategies=first, **STILL | RAW)
    counts = np.eye(300, dtype=int)[np.random.default_rng(0).integers(300, size=(64, 2))]
    state, baselines = run.batch.state, np.zeros((64, 2))
    for agent in range(2):
        other = np.where(np.arange(2)[:, None] == agent, first, counts)
        baselines[:, agent] = run.values(0, joint(state, [other.sum(1, keepdims=True)]))
    wanted = (run.values(0, joint(state, [counts.sum(1, keepdims=True)]))[:, None] - baselines) / (
        1 - baselines
    ).std()
    found = samples(run, 0, replace(run.batch, counts=[counts]))["advantages"]
    assert found == pytest.approx(wanted.ravel(), abs=1e-3)
