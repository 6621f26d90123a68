"""Recurrent actors: what they learn, what they carry, and how they are stored."""

from functools import partial

import numpy as np
import pytest
import torch
from pettingzoo.classic import tictactoe_v3
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, DelACConfig, SetupError, cross_play, train
from tests import changing_envs as changing
from tests import suites
from tests.driver import STILL, numbers, rows, scramble
from tests.inside import sampled
from tests.remembering_envs import HASTY, Cue, returns
from tests.small_envs import Aim, Lamps, Sign
from tests.suites import SUITES

pytestmark = pytest.mark.usefixtures("local_ray")
RECURRENT = {"recurrent": True, "estimate_budget": 0, "scoring_steps": 8}
SHARED_CUE = partial(Cue, lag=2, shared=True)
TINY = RECURRENT | {"lstm_cell_size": 4, "hidden_layers": [8], "train_batch_size": 32}
TINY |= {"num_epochs": 1, "num_envs_per_env_runner": 2}


@pytest.mark.parametrize(("algo", "steps"), [("delac", 1024), ("mappo", 3072)])
def test_it_learns_to_name_a_cue_that_is_gone(algo, steps):
    policy = train(SHARED_CUE, algo, steps, settings=HASTY).policy
    assert returns(Cue(lag=2), policy, 50) > 0.9


def test_stage_games_come_from_every_time_of_an_episode_of_even_length(drive):
    run = drive(partial(Cue, lag=1, shared=True), **RECURRENT | STILL)
    run.update()
    (targets,) = run.critic.solve(run.critic.stage_games())
    assert set(targets.obs[:, 0, -3]) == {0, 1}


def stepper(module):
    """Gives one agent's probabilities, step by step, by RLlib's interface to the torch module."""
    state = {name: torch.tensor(x)[None] for name, x in module.get_initial_state().items()}

    def step(obs):
        found = module.forward_inference({"obs": rows(obs)[None], "state_in": state})
        state.update(found["state_out"])
        return numbers(found["action_dist_inputs"].softmax(dim=2))[0, 0]

    return step


@pytest.mark.parametrize(
    ("source", "length", "burn_in"),
    [
        (partial(Cue, lag=17, noise=1), 4, 2),
        (partial(Cue, lag=17, shared=True), 3, 5),
        (changing.Shifts, 2, 0),
        (tictactoe_v3.env, 2, 1),
    ],
)
def test_learners_unroll_what_each_agent_saw_since_it_joined(source, length, burn_in, drive):
    """Across batches and sequences. An agent that waits for its turn reads nothing."""
    settings = {"max_seq_len": length, "burn_in": burn_in, "normalise_observations": False}
    settings |= {"num_envs_per_env_runner": 1, "train_batch_size": 7}
    run = drive(source, "ippo", **TINY | STILL | settings)
    for module in run.teams:
        scramble(module)
    run.algorithm.env_runner.stop()  # The first batch was played with other weights.
    module, team, agents = run.teams[0], run.learner.spec.teams[0], {}

    def unrolled(batch):
        scores = (module.scores(rows(obs[0])) for obs in (batch.obs, batch.new_obs))
        return [numbers(x.softmax(dim=1)).reshape(batch.counts[0].shape) for x in scores]

    for _ in range(6):
        (now, later), _ = run.instead(unrolled, batch := sampled(run.algorithm))
        run.algorithm.steps_sampled += len(batch)
        for t, row in np.ndindex(now.shape[:2]):
            if batch.present(0)[t, row] and not team.waiting(obs := batch.obs[0][t, row]):
                wanted = agents.setdefault(row, stepper(module))(obs)
                assert now[t, row] == pytest.approx(wanted, abs=1e-5)
            if batch.done[t] or not batch.new_agents[0][t, row]:
                agents.pop(row, None)
            elif not batch.last[t]:
                assert later[t, row] == pytest.approx(now[t + 1, row], abs=1e-5)


@pytest.mark.parametrize("algo", ["delac", "mappo", "iql"])
def test_the_stored_policy_gives_torchs_probabilities_over_whole_episodes(algo, build, tmp_path):
    algorithm, env = build(partial(Cue, lag=40, noise=2), algo, 64, **TINY), Cue(lag=40, noise=2)
    algorithm.train()
    scramble(module := algorithm.get_module("crew"))
    algorithm.export_policy().save(tmp_path / "policy.npz")
    playing, (seen, _) = tse.load_policy(tmp_path).start(), env.reset(seed=0)
    steppers = {agent: stepper(module) for agent in env.agents}
    while env.agents:
        for agent, obs in seen.items():
            assert playing(obs, agent) == pytest.approx(
                steppers[agent](np.append(obs, [1, 1])), abs=1e-5
            )
        seen, *_ = env.step(dict.fromkeys(seen, 0))


@pytest.mark.parametrize("algo", ["delac", "mappo", "ca2c", "qmix"])
def test_a_central_critics_loss_alone_trains_every_teams_memory(algo, drive):
    run = drive("random_stochastic", algo, **TINY)
    for _, module in run.modules.items():
        scramble(module)

    def descend(losses, **_):
        if not found:  # No actor of the first team reads the second's memory.
            loss = losses["critic" if algo == "delac" else "team0"]
            found.extend(torch.autograd.grad(loss, list(run.teams[1].memory.parameters())))

    found, run.learner.descend = [], descend
    run.update()
    assert found and all(x.abs().sum() > 0 for x in found)


@pytest.mark.parametrize(
    ("source", "algo", "options"),
    [
        (partial(Cue, lag=6, noise=1), "delac", {}),
        (partial(Cue, lag=6, noise=1), "qmix", {}),
        (changing.Shifts, "delac", {"rewards": "own"}),
        ("random_stochastic", "mappo", {}),
    ],
)
def test_a_run_resumes_in_mid_episode_to_the_same_weights(source, algo, options, tmp_path):
    settings = TINY | {"max_seq_len": 3, "burn_in": 1, "schedule_steps": 128}
    run = partial(
        train,
        source,
        algo,
        settings=settings | {"min_sample_timesteps_per_iteration": 32},
        **options,
    )
    run(64, out=tmp_path)
    resumed, whole = run(128, out=tmp_path, resume=True).policy, run(128).policy
    for a, b in zip(resumed.networks, whole.networks):
        for mine, theirs in ((a, b), (a.memory, b.memory)):
            assert all(np.array_equal(x, theirs.arrays[name]) for name, x in mine.arrays.items())


@pytest.mark.parametrize(
    ("source", "algo", "settings"),
    [
        (partial(Aim, length=3), "delac", {}),
        (partial(Aim, length=3), "ca2c", {}),
        (partial(Aim, length=3), "ia2c", {}),
        (Lamps, "iql", {}),
        (Lamps, "delac", {}),
        (changing.Sorters, "nwqmix", {}),
        (lambda: tse.with_teams(tictactoe_v3.env()), "delac", {}),
        (Sign, "ippo", {"num_env_runners": 1}),
        ("constrained_rps", "delac", {}),
        ("commute", "delac", {"critic": "own"}),
    ],
)
def test_other_spaces_and_envs_train_and_play_alike_in_both_loops(source, algo, settings):
    result = train(source, algo, 64, settings=TINY | settings)
    env = tse.parallel_env(source) if isinstance(source, str) else source()
    assert result.regret is None or source == "commute"
    assert np.isfinite(returns(env, result.policy, 1))
    assert np.isfinite(cross_play(source, {"it": result.policy}, 2).returns).all()


def test_a_player_holds_a_memory_for_each_of_vmass_worlds():
    suite = SUITES["balance"].with_params(num_envs=3, max_steps=4)
    policy = train(suite.source, "delac", 24, settings=RECURRENT, **suite.options).policy
    assert np.isfinite(suites.returns(suite, policy.start(), 3)).all()


def test_a_player_forgets_those_who_leave_and_a_policy_needs_starting():
    policy = train(changing.Shifts, "ia2c", 256, settings=TINY | {"lr": 0.1}).policy
    (seen,) = changing.Shifts().reset()[0].values()
    for call in (partial(policy.act, {"crew_0": seen}), partial(policy, seen, "crew_0")):
        with pytest.raises(tse.GameError, match=r"start\(\)"):
            call()
    playing = policy.start()
    first, second = playing(seen, "crew_0"), playing(seen, "crew_0")
    assert (first != second).all() and (playing(seen, "crew_1") == first).all()
    playing.act({"crew_1": seen})
    assert (playing(seen, "crew_0") == first).all() and (playing(seen, "crew_1") != first).all()
    with pytest.raises(tse.GameError, match="exploit"):
        tse.policy_regret(tse.parallel_env("gmp"), policy)
    plain = train("gmp", "ia2c", 256).policy
    assert len(plain.start().act(*tse.parallel_env("gmp").reset())) == 4


def test_rllibs_use_lstm_means_recurrent_and_a_setting_comes_first():
    def bound(model_config, **settings):
        config = DelACConfig().environment("gmp").settings(settings)
        config = config.rl_module(model_config=model_config).bound().bound()
        return config.recurrent, config.max_seq_len, config.lstm_cell_size

    assert bound({"use_lstm": True, "max_seq_len": 5}) == (True, 5, 64)
    assert bound(DefaultModelConfig(use_lstm=True)) == (True, 20, 256)
    with pytest.warns(UserWarning, match="max_seq_len in model_config has no effect"):
        assert bound({"use_lstm": True, "max_seq_len": 5}, max_seq_len=9) == (True, 9, 64)
    with pytest.warns(UserWarning, match="burn_in has no effect: the actors are not recurrent"):
        bound({}, burn_in=3)


@pytest.mark.parametrize(
    ("algo", "settings", "reason"),
    [
        ("nashq", {}, "no actor network.*delac"),
        ("ffq", {}, "no actor network"),
        ("delac", {"critic": "table"}, "know less than recurrent actors"),
        ("ippo", {"sampler": "stock"}, "sampler='array'"),
    ],
)
def test_what_cannot_remember_says_why(algo, settings, reason):
    with pytest.raises(SetupError, match=reason):
        ALGORITHMS[algo]().environment("gmp").settings({"recurrent": True} | settings).bound()
