"""The samples and minibatches of IPPO, IA2C, MAPPO and CA2C."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rllib_delac import SetupError
from rllib_delac.data.returns import flow_returns
from tests import changing_envs as changing
from tests.inside import learner_of, sampled
from tests.own_state_games import Workshop
from tests.steps.test_learners import RAW, scramble, started


@pytest.mark.parametrize(("size", "parts"), [(None, 1), (128, 2), (100, 3)])
def test_each_epoch_deals_every_sample_out_once(size, parts, build):
    learner, batch = started(build, "gmp", "ippo", minibatch_size=size)
    batch = batch.by_action()
    samples = learner.prepare(0, batch)._replace(targets=np.arange(2.0 * len(batch)))
    present = batch.present(0) & (np.arange(2 * len(batch)).reshape(-1, 2) % 5 > 0)
    dealt = list(learner.minibatches({"red": (samples, present)}, len(batch), 2))
    assert len(dealt) == 2 * parts and not list(learner.minibatches({}, len(batch), 0))
    for epoch in (dealt[:parts], dealt[parts:]):
        numbers = np.concatenate([teams["red"].targets for teams in epoch])
        assert sorted(numbers) == list(np.flatnonzero(present))


def test_extra_epochs_train_the_critic_alone(build):
    algorithm = build("gmp", "ca2c", num_epochs=2, extra_critic_epochs=3)
    algorithm.training_step()
    groups = learner_of(algorithm)._groups
    steps = {group.name: adam.state[adam._flat]["step"] for group, adam in groups}
    assert steps == {"actor": 2, "critic": 5}


@pytest.mark.parametrize("algo", ["ippo", "mappo"])
def test_value_targets_are_standardised_over_those_who_acted(algo, build):
    algorithm = build(changing.Shifts, algo)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    learner.updates, present = 1, batch.present(0)
    targets = learner.prepare(0, batch).targets.reshape(present.shape)
    counted = targets[present] if algo == "ippo" else targets[present.any(axis=1), 0]
    assert (counted.mean(), counted.std()) == pytest.approx((0, 1), abs=1e-4)


def test_the_return_of_an_agent_who_steps_out_ends_in_its_value(build):
    learner, batch = started(build, changing.Shifts, "ippo", lambda_=1.0, gamma=0.5)
    scramble(learner.team_modules[0])
    batch.ended[0][:] = False  # As if they were truncated.
    left, returns = batch.new_agents[0] == 0, learner.returns(0, batch)[0]
    ahead = np.where(left, learner.values(0, batch.new_obs[0]), np.roll(returns, -1, axis=0))
    going = batch.present(0) & ~batch.last[:, None]
    assert 0 < left[going].mean() < 1
    assert returns[going] == pytest.approx((batch.rewards[0] + 0.5 * ahead)[going], abs=1e-5)


@pytest.mark.parametrize("source", [Workshop, "delivery_fleets"])
def test_with_own_states_an_actions_return_follows_its_agents(source, build):
    learner, batch = started(build, source, "ippo", params={"team_sizes": (9, 4)}, lambda_=0.5)
    scramble(learner.team_modules[0])
    v_t, counts = learner.values(0, batch.new_obs[0]), batch.counts[0]
    given = batch.team_rewards[:, 0], 1.0 * ~batch.terminated, v_t, batch.flows[0], batch.last
    wanted = flow_returns(*given, 0.5)
    returns, targets = (x.reshape(counts.shape) for x in learner.returns(0, batch.by_action()))
    assert returns == pytest.approx(wanted, abs=1e-5)
    assert (targets * counts).sum(axis=2) == pytest.approx((wanted * counts).sum(axis=2), abs=1e-4)
    assert (targets == targets[..., :1]).all()


def test_mappo_fits_the_steps_where_its_whole_team_is_away(build):
    learner, batch = started(build, changing.Reinforced, "mappo", **RAW)
    away, samples = ~batch.present(0).any(axis=1), learner.prepare(0, batch)
    assert away.any()
    assert samples.vacant.targets == pytest.approx(learner.returns(0, batch)[0][away, 0])
    assert np.array_equal(samples.vacant.seen.each(np.array), batch.state[away])
    errors = np.square(learner.values(0, batch.state) - learner.returns(0, batch)[0][:, 0])
    name = learner.module_ids[0]
    found = learner.value_error(name, samples), learner.value_error(name, samples, 0.5) * 2
    assert found == pytest.approx([errors.mean() + errors[away].mean()] * 2, rel=1e-4)
    own = learner.settings[name].copy(copy_frozen=False)
    learner.settings[name] = own.training(vf_loss_coeff=0.3)
    added = learner.loss(name, samples) - learner.loss(name, samples._replace(vacant=None))
    assert added == pytest.approx(0.3 * errors[away].mean(), rel=1e-4)


@pytest.mark.parametrize("source", ["smart_grid", changing.Sorters])
def test_ca2c_subtracts_the_mean_over_the_agents_own_actions(source, build):
    learner, batch = started(build, source, "ca2c", 256)
    batch, module = batch.by_agent(learner.rng), learner.team_modules[1]
    scramble(module)
    _, seen, _, logs, *_ = learner.prepare(1, batch)
    played, q = batch.actions(1), []
    returns = np.random.default_rng(0).normal(size=played.shape)
    ours = learner.advantages(1, batch, seen, logs, returns)
    for agent, action in np.ndindex(batch.counts[1].shape[1:]):
        other = batch[np.arange(len(batch))]
        other.counts[1][:, agent] = np.arange(logs.shape[1]) == action
        q.append(learner.values(1, learner.critic_input(1, other))[:, 0])
    q = np.transpose(q).reshape(batch.counts[1].shape)
    policy = module.scores(learner.tensor(batch.obs[1])).softmax(dim=2).numpy(force=True)
    baseline = (policy * q).sum(axis=2)
    wanted = ((q * batch.counts[1]).sum(axis=2) - baseline) / (returns - baseline).std()
    assert ours == pytest.approx(wanted, abs=1e-3 * np.abs(wanted).max())


def test_ca2c_bootstraps_from_the_next_state_and_the_policys_shares(build):
    starts = [[1.0, 0.0], [0.0, 1.0]]
    algorithm = build("random_stochastic", "ca2c", initial_strategies=starts)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    wanted = np.hstack([batch.new_state, np.tile(np.ravel(starts), (len(batch), 1))])
    assert torch.equal(*map(learner.tensor, (learner.next_critic_input(0, batch)[:, 0], wanted)))


def test_ca2c_sees_each_agents_action_where_teammates_differ(build):
    algorithm = build(changing.Shifts, "ca2c")
    batch = sampled(algorithm)
    joint = learner_of(algorithm).critic_input(0, batch)[:, 0, batch.state.shape[1] :]
    assert np.array_equal(joint, batch.counts[0].reshape(len(batch), -1))


def test_a_rows_advantage_counts_once_for_each_of_its_agents(build, monkeypatch):
    learner, batch = started(build, "random_general_sum", "ippo", params={"team_sizes": (5, 5)})
    batch = batch.by_action()
    monkeypatch.setattr(learner, "advantages", lambda *given: np.ones_like(given[-1]))
    weights, agents = learner.prepare(0, batch).advantages, batch.agents_per_row(0).ravel()
    assert len(set(agents)) > 3 and weights == pytest.approx(agents / agents[agents > 0].mean())


@pytest.mark.parametrize("algo", ["ippo", "mappo"])
def test_a_critic_is_normalised_by_what_it_reads(algo, build):
    algorithm = build(Workshop, algo, params={"team_sizes": (3, 2)}, normalise_observations=True)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    learner.track_inputs(batch)
    read = batch.obs[0][batch.present(0)] if algo == "ippo" else batch.state
    shift = learner.team_modules[0].critic_layers[0].shift.numpy()
    assert shift == pytest.approx(read.mean(axis=0), abs=1e-5)


def test_ca2c_takes_a_huge_team_with_own_states_only_as_counts(build):
    config = build(Workshop, "ca2c", params={"team_sizes": (99, 99)}).config
    spec = config.env_info.spec
    huge = replace(spec, teams=tuple(replace(team, agents=range(10**5)) for team in spec.teams))
    config.check_fit(huge)
    with pytest.raises(SetupError, match="size limit"):
        config.check_fit(replace(huge, by_counts=False))


class Wide(changing.Clocked):
    num_actions = 300


def test_ca2c_gives_its_critic_the_switched_actions_in_parts_of_bounded_size(build, monkeypatch):
    monkeypatch.setattr("rllib_delac.algorithms.policy_gradient.ca2c.MANY_ACTIONS", 300)
    algorithm = build(Wide, "ca2c", hidden_layers=[2], standardise=False, train_batch_size=64)
    learner, batch, sizes = learner_of(algorithm), sampled(algorithm), []
    scramble(learner.team_modules[0])
    _, seen, _, logs, *_ = learner.prepare(0, batch)
    values, returns = learner.values, np.zeros(batch.actions(0).shape)
    monkeypatch.setattr(learner, "values", lambda team, x: sizes.append(x.size) or values(team, x))
    found = learner.advantages(0, batch, seen, logs, returns)
    assert len(sizes) > 1 and max(sizes) <= 1.15 * 2**22
    few = batch[:4]  # These fit one part, and only their scale differs.
    _, seen, _, logs, *_ = learner.prepare(0, few)
    ratios = learner.advantages(0, few, seen, logs, returns[:4]) / found[:4]
    assert ratios == pytest.approx(np.median(ratios), rel=0.02)


def test_ca2c_samples_its_baseline_among_many_actions(build):
    algorithm = build(Wide, "ca2c", hidden_layers=[2], standardise=False, train_batch_size=64)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    scramble(learner.team_modules[0])
    _, seen, _, logs, *_ = learner.prepare(0, batch)
    found = learner.advantages(0, batch, seen, logs, np.zeros(batch.actions(0).shape))
    assert found.shape == batch.actions(0).shape and abs(found.mean()) < found.std() / 2


def test_ca2c_adds_up_more_agents_than_a_byte_could_count(build):
    algorithm = build("random_general_sum", "ca2c", params={"team_sizes": (600, 2)})
    learner, batch = learner_of(algorithm), sampled(algorithm)
    joint = learner.critic_input(0, batch.by_agent(learner.rng))[:, 0, -4:-2]
    assert joint == pytest.approx(batch.team_counts()[0] / 600)
