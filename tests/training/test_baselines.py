"""Each baseline is the algorithm that it claims to be."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from mpe2 import simple_tag_v4
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.columns import Columns
from ray.tune.registry import get_trainable_cls
from scipy.optimize import linprog

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, SetupError, train
from tests import outside_envs as outside
from tests.driver import PLAIN, RAW, scramble
from tests.inside import learner_of
from tests.samples import dominant_game, edge_game, two_step_game

pytestmark = pytest.mark.usefixtures("local_ray")
BASELINES = [name for name in ALGORITHMS if name != "delac"]


def tag():
    return tse.with_teams(simple_tag_v4.parallel_env(max_cycles=10))


def per_agent(array, agents=2):
    return torch.tensor(np.broadcast_to(array, (len(array), agents, *array.shape[2:]))).flatten(
        0, 1
    )


def stock_learner(config, module):
    """RLlib's own Learner and module, with our weights."""
    observations, actions = module.observation_space, module.action_space
    config.environment(observation_space=observations, action_space=actions)
    theirs = config.build_learner(spaces={"default_policy": (observations, actions)})
    missing, _ = theirs.module["default_policy"].load_state_dict(module.state_dict(), strict=False)
    assert not missing
    return theirs


def stock_loss(theirs, columns):
    batch = {"default_policy": columns}
    losses = theirs.compute_losses(fwd_out=theirs.module.forward_train(batch), batch=batch)
    return losses["default_policy"].item()


@pytest.mark.parametrize("algo", BASELINES)
def test_dominant_actions(algo):
    first, second = train(dominant_game(), algo).strategies
    assert first[1] > 0.9 and second[2] > 0.9


@pytest.mark.parametrize("algo", BASELINES)
def test_a_game_that_needs_bootstrapping(algo):
    assert min(team[0, 1] for team in train(two_step_game(), algo).strategies) > 0.9


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_every_algorithm_runs_everywhere(algo):
    name = ("" if algo == "delac" else "Team") + ALGORITHMS[algo].__name__.removesuffix("Config")
    stock = {"sampler": "stock", "train_batch_size": 32}
    assert get_trainable_cls(name) is ALGORITHMS[algo]().algo_class
    for source, options in [
        ("smart_grid", {"settings": stock}),
        ("smart_grid", {"preset": "paper"}),
        ("gmp", {"preset": "paper", "settings": stock}),
        (tse.random_general_sum((3,), 3), {}),
    ]:
        result = train(source, algo, steps=32, **options)
        assert result.regret == pytest.approx(
            tse.policy_regret(tse.parallel_env(source), result.policy).max(), abs=1e-5
        )


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_forbidden_actions_are_never_played(algo, build):
    algorithm = build(outside.Masked, algo, estimate_budget=0.2 * (algo in ("delac", "qmix")))
    algorithm.train()  # The env asserts that no forbidden action is played.
    assert algorithm.export_policy()({"observation": 0, "action_mask": [1, 1, 0]}, "di")[2] == 0


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_simple_tag(algo, build):
    if algo in ("nashq", "ffq"):
        with pytest.raises(SetupError, match=r"does not fit.*These do: delac, iql, qmix"):
            train(tag, algo)
        return
    stock = {"sampler": "stock", "train_batch_size": 64} if algo in ("iql", "mappo") else {}
    algorithm = build(tag, algo, steps=64, estimate_budget=0.2 * (algo == "delac"), **stock)
    before = algorithm.export_policy().networks[0].arrays
    assert set(algorithm.train()["env_runners"]["team_return_mean"]) == {"adversary", "agent"}
    policy, env = algorithm.export_policy(), tag()
    assert any((before[name] != array).any() for name, array in policy.networks[0].arrays.items())
    assert len(env.step(policy.act(*env.reset(seed=0)))[1]) == 4


def test_ippo_has_the_loss_of_rllibs_ppo(drive):
    run = drive("random_stochastic", "ippo", lr=0.03, num_epochs=3, **PLAIN)
    # The policy has moved by the last epoch, so the clipping matters.
    weights, compute = {}, run.learner.compute_loss_for_module
    run.learner.compute_loss_for_module = lambda **given: (
        weights.update(deepcopy(run.teams[0].state_dict())) or compute(**given)
    )
    last = run.losses(0)[-1]
    run.teams[0].load_state_dict(weights)
    config = PPOConfig().training(
        clip_param=0.2, entropy_coeff=0.01, use_kl_loss=False, vf_clip_param=1e30
    )
    config.rl_module(model_config={"fcnet_hiddens": [64, 64], "vf_share_layers": False})
    columns = last.batch | {Columns.OBS: per_agent(run.batch.obs[0])}
    expected = stock_loss(stock_learner(config, run.teams[0]), columns)
    assert last.loss.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("ends", [True, False])
def test_iql_has_the_loss_of_rllibs_dqn(ends, drive):
    run = drive(two_step_game(), "iql", num_epochs=1, **RAW)
    scramble(run.teams[0])
    run.batch.terminated[:] = run.batch.ended[0][:] = ends
    step = run.batch[[0]].by_agent(np.random.default_rng(0))
    config = DQNConfig().training(gamma=0.9, dueling=False, td_error_loss_fn="mse")
    config.rl_module(model_config={"fcnet_hiddens": [64, 64], "head_fcnet_hiddens": []})
    columns = {
        Columns.OBS: per_agent(step.obs[0]),
        Columns.NEXT_OBS: per_agent(step.new_obs[0]),
        Columns.ACTIONS: per_agent(step.actions(0)),
        Columns.REWARDS: per_agent(step.rewards[0]).float(),
        Columns.TERMINATEDS: per_agent(step.terminated[:, None]),
        "n_step": torch.ones(2),
        "weights": torch.ones(2),
    }
    expected = stock_loss(stock_learner(config, run.teams[0]), columns)
    assert run.update(run.batch[[0]])["team0", "total_loss"] == pytest.approx(expected, rel=1e-5)


def learned_values(algorithm, states):
    while algorithm.steps_sampled < 50_000:
        algorithm.train()
    critic = learner_of(algorithm).critic
    tables = critic.payoffs(np.eye(states, dtype=np.float32))
    return critic.concept(*critic.spec.shape, tables, None).values


def test_nashq_reaches_the_equilibrium_values(build):
    game = tse.random_stochastic((1, 1), 3, num_states=4, zero_sum=True)
    assert learned_values(build(game, "nashq", 50_000), 4) == pytest.approx(
        tse.solve(game).values, rel=0.005
    )


@pytest.mark.parametrize(
    "game", [tse.gmp(), edge_game("mixed_off_centre"), tse.random_general_sum((2, 1, 2))]
)
def test_ffq_reaches_the_maximin_values(game, build):
    expected = []
    for team, table in enumerate(game.payoffs):
        matrix = np.moveaxis(table, team, 0).reshape(table.shape[team], -1)
        own, other = matrix.shape
        floors = np.hstack([-matrix.T, np.ones((other, 1))])
        bounds = [(0, 1)] * own + [(None, None)]
        lp = linprog([0] * own + [-1], floors, np.zeros(other), [[1] * own + [0]], [1], bounds)
        expected.append(lp.x[-1])
    assert learned_values(build(game, "ffq", 50_000), 1)[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("algo", "sees_state", "sees_actions"),
    [("ippo", False, False), ("ia2c", False, False), ("mappo", True, False), ("ca2c", True, True)],
)
def test_central_critics_see_what_actors_cannot(algo, sees_state, sees_actions, drive):
    run = drive(tag, algo, steps=256, train_batch_size=64, minibatch_size=64, **PLAIN)
    start, batch = run.learner.get_state(), run.batch

    def values(**changes):
        run.learner.set_state(start)
        return run.losses(0, replace(batch, **changes))[0].fwd_out["embeddings"]

    counts = [batch.counts[0], np.roll(batch.counts[1], 1, axis=2)]
    assert (values(counts=counts) != values()).any() == sees_actions
    assert (values(state=batch.state[::-1]) != values()).any() == sees_state
