"""The targets, losses and replay of IQL, QMIX, NWQMIX, NashQ and FFQ."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, milp
from torch import nn

import team_symmetric_envs as tse
from rllib_delac import FFQConfig, NashQConfig
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests.inside import learner_of, sampled
from tests.signal_games import signal_env
from tests.steps.test_learners import RAW, scramble, started


@pytest.mark.parametrize("algo", ["iql", "qmix"])
def test_standardised_values_are_returns_and_obey_the_bellman_equation(algo, build):
    algorithm = build("random_stochastic", algo, gamma=0.8)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    batch.terminated[::4] = batch.ended[0][::4] = True
    r_t, scale = batch.team_rewards[:, 0], learner.team_modules[0].scale
    horizon = sum((0.8 * 0.75) ** np.arange(200))
    learner.updates = 2  # The statistics move half of the way from 0 and 1.
    learner.remember(batch)
    wanted = r_t.mean() * horizon / 2, (1 + r_t.std() * horizon**0.5) / 2
    assert np.ravel(scale.numbers()) == pytest.approx(wanted, rel=1e-5)
    v_t, discount_t = np.linspace(-2, 2, len(batch)), 0.8 * ~batch.terminated
    backed_up = learner.scaled_rewards(0, r_t, batch.terminated) + discount_t * v_t
    assert scale.to_values(backed_up) == pytest.approx(r_t + discount_t * scale.to_values(v_t))


@pytest.mark.parametrize("period", [257, 512])
def test_a_target_network_is_copied_on_schedule_and_not_before(period, build):
    algorithm = build("random_stochastic", "iql", target_network_update_freq=period, num_epochs=3)
    learner, copied = learner_of(algorithm), []
    online, target = learner.team_modules[0].get_target_network_pairs()[0]
    for _ in range(4):
        algorithm.training_step()
        copied.append(all(map(torch.allclose, online.parameters(), target.parameters())))
    assert copied == [False, True, False, True]
    assert [state["step"] for state in learner._groups[0][1].state.values()] == [12]


@pytest.mark.parametrize("double_q", [True, False])
def test_iqls_loss_is_the_mean_td_error_over_agents(double_q, build):
    learner, batch = started(build, changing.Shifts, "iql", double_q=double_q, gamma=0.5, **RAW)
    (module,), errors = learner.team_modules, []
    scramble(module)
    for step, agent in np.argwhere(batch.present(0)):
        now, then = (learner.tensor(obs[0][step, agent]) for obs in (batch.obs, batch.new_obs))
        ahead = nn.Sequential(*module.target_layers)(then)
        v_t = ahead[(module.scores(then) if double_q else ahead).argmax()]
        target = batch.rewards[0][step, agent] + 0.5 * v_t * (not batch.ended[0][step, agent])
        errors.append((module.scores(now)[batch.actions(0)[step, agent]] - target).item())
    (loss,) = learner.losses(batch).values()
    assert loss == pytest.approx(np.square(errors).mean(), rel=1e-4)


def test_iql_bootstraps_from_a_state_that_the_rows_agents_reached(build, monkeypatch):
    learner, batch = started(build, "constrained_rps", "iql", params={"team_sizes": (60, 60)})
    given, rows = [], np.arange(3.0 * len(batch))[:, None]
    monkeypatch.setattr(learner, "next_scores", lambda *_: [rows, rows])
    monkeypatch.setattr(learner, "loss", lambda *arguments: given.append(arguments))
    learner.losses(batch)
    steps, states, actions = np.nonzero(batch.counts[0])
    _, obs, columns, (reached, _) = given[0]
    assert np.array_equal(obs.each(np.array), batch.obs[0][steps, states])
    assert (batch.flows[0][steps, states, actions, reached[:, 0].astype(int) - 3 * steps] > 0).all()
    row_sizes = batch.counts[0][steps, states, actions]
    assert columns["weights"] == pytest.approx(row_sizes / row_sizes.mean())


def test_a_team_that_is_away_keeps_no_other_from_learning(build):
    learner, batch = started(build, "gmp", "iql")
    batch.counts[0][:] = 0
    assert list(learner.losses(batch)) == ["blue"]


@pytest.mark.parametrize(
    ("source", "algo"), [("random_stochastic", "nwqmix"), (changing.Shifts, "qmix")]
)
def test_qmixs_loss_is_the_td_error_of_the_mixed_values(source, algo, build):
    learner, batch = started(build, source, algo, gamma=0.5, double_q=False, **RAW)
    batch, now, ahead = batch.by_agent(learner.rng), [], []
    batch.terminated[::3], learner.reward_range = True, np.array([[-1e3] * 2, [1e3] * 2])
    for team, module in enumerate(learner.team_modules):
        scramble(module, team)
        scramble(learner.mixers[team], team)
        q = module.scores(learner.tensor(batch.obs[team]))
        now.append((q * learner.tensor(1.0 * batch.counts[team])).sum(dim=2))
        best = nn.Sequential(*module.target_layers)(learner.tensor(batch.new_obs[team])).amax(dim=2)
        ahead.append((best * learner.tensor(batch.new_agents[team] > 0)).expand_as(now[-1]))
    team, mixer = len(now) - 1, learner.mixers[-1]
    q_tm1 = mixer.forward_train({"q": torch.hstack(now), "state": learner.tensor(batch.state)})
    v_t = mixer.forward_target({"q": torch.hstack(ahead), "state": learner.tensor(batch.new_state)})
    targets = batch.team_rewards[:, team] + 0.5 * ~batch.team_ended(team) * v_t["value"].numpy(
        force=True
    )
    losses, name = learner.losses(batch), learner.module_ids[team]
    error = np.square(q_tm1["value"].numpy(force=True) - targets).mean()
    assert losses[name] + losses[f"{name}-mixer"] == pytest.approx(error, rel=1e-4)


def test_qmix_never_backs_up_a_value_that_no_rewards_could_give(build):
    learner, _ = started(build, changing.Shifts, "qmix", gamma=0.5)
    held = learner.possible(0, np.array([-1e9, 1e9]))
    assert learner.team_modules[0].scale.to_values(held) == pytest.approx([0, 8], abs=1e-4)


@pytest.mark.parametrize(("algo", "signs"), [("qmix", [1, 1, 1]), ("nwqmix", [-1, -1, 1, 1, 1])])
def test_mixers_are_monotonic(algo, signs, build):
    learner = learner_of(build("random_stochastic", algo, params={"team_sizes": (2, 3)}))
    torch.manual_seed(0)
    q = torch.randn(500, len(signs), requires_grad=True)
    value = learner.mixers[1].forward_train({"q": q, "state": torch.randn(500, 5)})["value"]
    assert (torch.autograd.grad(value.sum(), q)[0] * torch.tensor(signs) > 0).all()


def test_nashq_plays_an_equilibrium_of_its_critic_in_each_state(build):
    learner, _ = started(build, "random_stochastic", "nashq")
    states = np.eye(5, dtype=np.float32)
    played = [module.network().strategies(states) for module in learner.team_modules]
    for state, table in enumerate(learner.critic.module.stage_games(torch.tensor(states))):
        game = tse.TeamGame(*learner.spec.shape, table)
        assert tse.regret(game, [x[state] for x in played]).max() < 1e-5


@pytest.fixture
def maximin(build):
    return learner_of(build("gmp", "ffq")).critic.concept


@given(st.integers(0, 999))
def test_maximin_matches_a_linear_program_for_each_game(maximin, seed):
    tables = np.random.default_rng(seed).integers(-4, 5, size=(3, 2, 3, 4)) / 2
    found = maximin((2, 3), (2, 2), tables)
    for game, team in np.ndindex(3, 2):
        matrix = np.moveaxis(tables[game, team], team, 0)
        own, other = matrix.shape
        floors = np.hstack([-matrix.T, np.ones((other, 1))])
        bounds = [(0, 1)] * own + [(None, None)]
        best = linprog([0] * own + [-1], floors, np.zeros(other), [[1] * own + [0]], [1], bounds)
        assert found.values[game, team] == pytest.approx(best.x[-1], abs=1e-6)
    assert found.solved.all() and np.hstack(found.strategies).sum(axis=1) == pytest.approx(2)


def test_ffq_plays_the_maximin_of_its_critic_in_each_state(build, maximin):
    learner, _ = started(build, "random_stochastic", "ffq")
    states = np.eye(5, dtype=np.float32)
    wanted = maximin(*learner.spec.shape, learner.critic.module.stage_games(torch.tensor(states)))
    for module, x in zip(learner.team_modules, wanted.strategies):
        assert module.network().strategies(states) == pytest.approx(x, abs=1e-3)


def stopped_at_once(solver, *arguments, options, **more):
    return solver(*arguments, options=options | {"time_limit": 0}, **more)


def test_a_failed_linear_program_leaves_only_the_mixed_games_unsolved(maximin, monkeypatch):
    monkeypatch.setitem(maximin.__globals__, "milp", partial(stopped_at_once, milp))
    first = np.array([np.eye(2), [[3, 2], [1, 0]]])
    found = maximin((1, 1), (2, 2), np.stack([first, -first], axis=1))
    assert found.solved.tolist() == [False, True] and found.values[1].tolist() == [2, -2]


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


@pytest.mark.parametrize(("players", "signs"), [(3, [-1, -1, 1, 1, 1]), (98, [-0.04, 1.96])])
def test_a_mixer_takes_the_mean_over_agents_and_stays_with_the_learner(players, signs, build):
    algorithm = build("delivery_fleets", "nwqmix", params={"team_sizes": (2, players)})
    assert learner_of(algorithm).mixers[1].signs * len(signs) == pytest.approx(signs)
    assert all(spec.learner_only for spec in algorithm.config.learner_only_specs().values())


def test_a_q_network_and_its_mixer_can_normalise_what_they_read(build):
    algorithm = build("random_stochastic", "qmix", normalise_observations=True)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    learner.track_inputs(batch)
    for layers in (learner.team_modules[0].policy_layers, learner.mixers[0].hyper):
        assert layers[0].shift.numpy() == pytest.approx(batch.state.mean(axis=0))


def test_untrained_nashq_plays_evenly(build):
    module = learner_of(build("smart_grid", "nashq")).team_modules[0]
    (played,) = module.network().strategies(np.zeros((1, *module.observation_space.shape)))
    assert played == pytest.approx(np.full(len(played), 1 / len(played)))


@pytest.mark.parametrize(("source", "logged"), [("gmp", False), (outside.Contextual, True)])
def test_nashqs_critic_gives_its_opinion_only_where_there_is_no_table(source, logged, build):
    learner, _ = started(build, source, "nashq", 256)
    assert (("critic", "critic_regret") in learner.metrics.latest) == logged


@pytest.mark.parametrize("critic", ["table", "factored"])
def test_nashq_names_the_settings_that_its_factored_critic_does_not_use(critic):
    config = NashQConfig().training(critic=critic)
    unused = config.unused_settings(tse.vector_env(lambda: tse.parallel_env("smart_grid"), 1).spec)
    assert ("does not use it" in unused.get("pool_targets", "")) == (critic == "factored")
    assert "critic_lr" in unused["lr"]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_maximin_plays_alike_at_any_scale_of_payoffs(unit, maximin):
    first = unit * np.array([[[3.0, 0], [0, 1]]])
    found = maximin((1, 1), (2, 2), np.stack([first, -first], axis=1))
    assert np.hstack(found.strategies)[0] == pytest.approx([0.25, 0.75] * 2)
