"""Each baseline is the algorithm that it claims to be."""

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
from tests.inside import learner_of, sampled
from tests.samples import dominant_game, edge_game, two_step_game

pytestmark = pytest.mark.usefixtures("local_ray")
BASELINES = [name for name in ALGORITHMS if name != "delac"]


def tag():
    return tse.with_teams(simple_tag_v4.parallel_env(max_cycles=10))


def learner_and_batch(algorithm):
    algorithm.train()
    learner = learner_of(algorithm)
    return learner, sampled(algorithm).by_agent(np.random.default_rng(0))


def per_agent(array, agents=2):
    return torch.tensor(np.broadcast_to(array, (len(array), agents, *array.shape[2:]))).flatten(
        0, 1
    )


def stock_learner(config, ours, module):
    """RLlib's own Learner and module, with our weights."""
    observations, actions = ours.spec.teams[0].spaces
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
    algorithm = build(outside.Masked, algo)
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


def test_ippo_has_the_loss_of_rllibs_ppo(build):
    ours, batch = learner_and_batch(build("random_stochastic", "ippo", lr=0.03))
    samples = ours.prepare(0, batch)
    columns = {
        Columns.ACTIONS: samples.actions,
        Columns.ACTION_DIST_INPUTS: samples.logs,
        Columns.ACTION_LOGP: samples.logs[np.arange(len(samples.logs)), samples.actions],
        Columns.ADVANTAGES: samples.advantages,
        Columns.VALUE_TARGETS: samples.targets,
    }
    columns = {name: ours.tensor(column) for name, column in columns.items()}
    ours.learn(batch)  # Moves the policy, so that the clipping matters.
    config = PPOConfig().training(
        clip_param=0.2, entropy_coeff=0.01, use_kl_loss=False, vf_clip_param=1e30
    )
    config.rl_module(model_config={"fcnet_hiddens": [64, 64], "vf_share_layers": False})
    theirs = stock_learner(config, ours, ours.team_modules[0])
    expected = stock_loss(theirs, {**columns, Columns.OBS: per_agent(batch.obs[0])})
    assert ours.loss("team0", samples) == pytest.approx(expected, rel=1e-5)


def test_iql_has_the_loss_of_rllibs_dqn(build):
    algorithm = build(two_step_game(), "iql", standardise=False, target_network_update_freq=768)
    ours, batch = learner_and_batch(algorithm)
    config = DQNConfig().training(gamma=0.9, dueling=False, td_error_loss_fn="mse")
    config.rl_module(model_config={"fcnet_hiddens": [64, 64], "head_fcnet_hiddens": []})
    batch.terminated[::3] = batch.ended[0][::3] = True
    columns = {
        Columns.OBS: per_agent(batch.obs[0]),
        Columns.NEXT_OBS: per_agent(batch.new_obs[0]),
        Columns.ACTIONS: per_agent(batch.actions(0)),
        Columns.REWARDS: per_agent(batch.rewards[0]).float(),
        Columns.TERMINATEDS: per_agent(batch.terminated[:, None]),
        "n_step": torch.ones(512),
        "weights": torch.ones(512),
    }
    expected = stock_loss(stock_learner(config, ours, ours.team_modules[0]), columns)
    assert ours.losses(batch)["team0"] == pytest.approx(expected, rel=1e-5)


def learned_values(algorithm, states):
    while algorithm.steps_sampled < 50_000:
        algorithm.train()
    learner = learner_of(algorithm)
    tables = learner.critic.module.stage_games(torch.eye(states))
    return learner.critic.concept(*learner.spec.shape, tables, None).values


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
def test_central_critics_see_what_actors_cannot(algo, sees_state, sees_actions, build):
    learner, batch = learner_and_batch(build(tag, algo, steps=256))

    def values():
        return learner.values(0, learner.critic_input(0, batch))

    before = values()
    batch.counts[1] = np.roll(batch.counts[1], 1, axis=2)
    assert (values() != before).any() == sees_actions
    before = values()
    batch.state = batch.state + 1
    assert (values() != before).any() == sees_state
