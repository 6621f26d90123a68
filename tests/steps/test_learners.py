"""Single steps of the learners, against figures worked out apart from them."""

import numpy as np
import pytest
import torch
from torch import nn

import team_symmetric_envs as tse
from tests.inside import learner_of, sampled

RAW = {"standardise": False}


def started(build, *arguments, **settings):
    """A Learner after one iteration, and fresh steps."""
    algorithm = build(*arguments, **settings)
    algorithm.train()
    return learner_of(algorithm), sampled(algorithm)


@torch.no_grad()
def scramble(network, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for weights in network.parameters():
        weights.copy_(0.3 * torch.randn(weights.shape, generator=generator))


def as_stage_game(critic, game):
    """The critic's stage game in its first state, with the payoffs of `game`."""
    games = critic.games_in(critic.states[:1])
    games.tables[0] = game.payoffs
    return games


@pytest.mark.parametrize("algo", ["ippo", "mappo"])
def test_advantages_subtract_the_value_and_bootstrap_past_a_time_limit(algo, build):
    settings = {"params": {"max_cycles": 3}, "num_envs_per_env_runner": 8, **RAW}
    learner, batch = started(build, "random_stochastic", algo, **settings)
    batch = batch.by_agent(learner.rng)
    assert batch.done.any() and not batch.terminated.any()
    inputs = learner.critic_input(0, batch), learner.next_critic_input(0, batch)
    v_tm1, v_t = (learner.values(0, seen)[:, 0] for seen in inputs)
    gamma, lambda_, wanted = learner.config.gamma, learner.config.lambda_, np.zeros(len(batch) + 1)
    for t in reversed(range(len(batch))):
        error = batch.team_rewards[t, 0] + gamma * v_t[t] - v_tm1[t]
        wanted[t] = error + gamma * lambda_ * wanted[t + 1] * (not batch.last[t])
    wanted, samples = wanted[:-1], learner.prepare(0, batch)
    assert samples.targets[::2] == pytest.approx(wanted + v_tm1, abs=1e-3)
    standardised = (wanted - wanted.mean()) / wanted.std()
    assert samples.advantages[::2] == pytest.approx(standardised, abs=1e-4)


def test_nashq_bootstraps_from_its_target_network_alone(build, monkeypatch):
    learner, _ = started(
        build, "random_stochastic", "nashq", steady_selection=False, num_epochs=1, **RAW
    )
    ((online, target),) = learner.critic.module.get_target_network_pairs()
    targets, learner.critic.since_copy = [], 0
    monkeypatch.setattr(learner.critic, "error", lambda batch: targets.append(batch.targets) or 0.0)
    monkeypatch.setattr(learner.critic, "descend", lambda loss: None)
    for network in (None, online, target):
        if network:
            scramble(network)
        learner.critic.fit()
    assert np.array_equal(targets[0], targets[1]) and not np.allclose(targets[1], targets[2])


def test_the_target_networks_equilibria_are_not_taken_for_those_being_played(build, monkeypatch):
    learner, _ = started(build, "random_stochastic", "nashq")
    recorded = []
    monkeypatch.setattr(
        learner.critic.selection, "record", lambda *found: recorded.append(found) or 0
    )
    learner.critic.fit()
    assert not recorded
    learner.critic.solve(learner.critic.stage_games())
    assert recorded


@pytest.mark.parametrize("double_q", [True, False])
def test_qmix_picks_the_next_action_as_double_q_says(double_q, build):
    learner, batch = started(build, "random_stochastic", "qmix", double_q=double_q)
    module, seen = learner.team_modules[0], learner.tensor(batch.new_obs[0][:, 0])
    for _, target in module.get_target_network_pairs():
        scramble(target, seed=1)
    online, target = module.scores(seen).detach(), nn.Sequential(*module.target_layers)(seen)
    assert (online.argmax(dim=1) != target.argmax(dim=1)).any()
    wanted = target[range(len(seen)), (online if double_q else target).argmax(dim=1)]
    found = learner.next_inputs(0, batch.by_agent(learner.rng))[:, 0]
    assert found == pytest.approx(wanted.numpy(), abs=1e-5)


@pytest.mark.parametrize("steady", [True, False])
def test_steady_selection_keeps_the_equilibrium_that_is_being_played(steady, build):
    agreed = np.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 1]])
    game, chosen = tse.TeamGame((2, 2), (2, 2), [agreed, agreed]), []
    for start in ([0.99, 0.01], [0.01, 0.99]):
        algorithm = build(game, initial_strategies=[start] * 2, steady_selection=steady)
        critic = learner_of(algorithm).critic
        critic.observe(sampled(algorithm))
        found = critic.solve(as_stage_game(critic, game))
        chosen.append(found[0].probs[0, 0])
    assert chosen == pytest.approx([1, 0] if steady else [chosen[0]] * 2)


@pytest.mark.parametrize("pool", [True, False])
def test_targets_are_each_cells_own_mean_unless_they_are_pooled(pool, build):
    learner, _ = started(build, "random_stochastic", pool_targets=pool, **RAW)
    steps = learner.critic.replay.sample(0, learner.rng)
    v_t = learner.critic.equilibria(learner.critic.games_in(steps.states), steps.states).values
    totals = steps.rewards + learner.config.gamma * v_t[steps.successor] * steps.visits[:, None]
    pairs = np.stack([steps.origin, steps.cell], axis=1)
    groups = [(pairs == pair).all(axis=1) for pair in np.unique(pairs, axis=0)]
    means = [totals[rows].sum(axis=0) / steps.visits[rows].sum() for rows in groups]
    assert np.allclose(learner.critic.critic_batch(steps).targets, means, atol=1e-4) != pool


@pytest.mark.parametrize("capacity", [1000, 0])
def test_actors_weight_an_empirical_models_states_alike_and_a_samples_by_visits(
    capacity, build, monkeypatch
):
    (learner, batch), given = started(build, "random_stochastic", replay_capacity=capacity), []
    monkeypatch.setattr(learner, "fit_actors", given.extend)
    learner.learn(batch)
    visits = given[0].obs[:, 0] @ batch.state.mean(axis=0)  # States are one-hot.
    assert np.ptp(visits) > 0.02
    assert given[0].weights[:, 0] / given[0].weights.sum() == pytest.approx(
        np.full(5, 0.2) if capacity else visits
    )


def test_the_smooth_critics_regret_is_that_of_one_real_player(build):
    def paid_by_share(players):
        share = tse.count_vectors(players, 2)[:, :1] / players * np.ones(players + 1)
        return tse.TeamGame((players, players), (2, 2), [share, share.T])

    algorithm = build(paid_by_share(100), critic="smooth")
    learner = learner_of(algorithm)
    players = learner.critic.stage.team_sizes[0]
    assert players < 100
    learner.critic.observe(sampled(algorithm))
    regret = learner.critic.regret(as_stage_game(learner.critic, paid_by_share(players)))
    assert regret == pytest.approx(0.5 / 100, rel=0.02)


def test_a_users_dqn_loss_sees_the_next_value_of_every_action(build, monkeypatch):
    (learner, batch), given = started(build, "random_stochastic", "iql", compiled=False), []
    monkeypatch.setattr(learner, "compute_loss_for_module", lambda **own: given.append(own))
    module, seen = learner.team_modules[0], learner.tensor(batch.new_obs[0][:, 0])
    scramble(nn.Sequential(*module.target_layers))
    learner.losses(batch.by_agent(learner.rng))
    forward, target = given[0]["fwd_out"], nn.Sequential(*module.target_layers)(seen)
    assert torch.allclose(forward["qf_next_preds"][::2], module.scores(seen), atol=1e-5)
    assert torch.allclose(forward["qf_target_next_preds"][::2], target, atol=1e-5)


def test_nashqs_target_network_becomes_a_whole_copy_when_it_is_due(build):
    learner, batch = started(build, "random_stochastic", "nashq", target_network_update_freq=1)
    ((online, target),) = learner.critic.module.get_target_network_pairs()
    scramble(target)
    learner.learn(batch)
    torch.testing.assert_close(list(target.parameters()), list(online.parameters()))


def test_iql_pays_each_of_a_rows_samples_the_reward_of_its_own_step(build, monkeypatch):
    params, given = {"team_sizes": (100, 100)}, []
    learner, batch = started(build, "delivery_fleets", "iql", params=params, **RAW)
    monkeypatch.setattr(learner, "loss", lambda name, obs, columns, _: given.append(columns))
    learner.losses(batch)
    steps = np.nonzero(batch.counts[0])[0]
    assert given[0]["rewards"] == pytest.approx(batch.team_rewards[steps, 0])
