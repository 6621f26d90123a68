"""Training by counts where agents have their own states."""

from dataclasses import dataclass, replace
from traceback import walk_stack

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import SetupError, evaluate, train
from tests.inside import sampled
from tests.own_state_games import Workshop
from tests.training.test_runs import interrupt_at, same_weights

pytestmark = pytest.mark.usefixtures("local_ray")
THOUSANDS = {"team_sizes": (1000, 1000)}
SMALL = {"hidden_layers": [16], "num_epochs": 2}


def test_delac_finds_an_equilibrium_of_constrained_rps():
    params = THOUSANDS | {"horizon": 2}
    result = train("constrained_rps", steps=40_000, env_config=params, settings={"num_epochs": 4})
    blue, red = (x[1] for x in result.strategies)
    # Blue can move fewer than the closed form's two thirds, and make up for it in the next step.
    assert 1 / 2 - 0.03 < blue < 2 / 3 + 0.03 and red == pytest.approx(1 / 3, abs=0.03)
    assert result.returns["blue"] == pytest.approx(-1 / 3, abs=0.03)
    assert result.regret < 0.05 * result.uniform_regret and result.scored_at == result.steps
    env = tse.parallel_env("constrained_rps", **params)
    assert tse.policy_regret(env, result.policy).max() < 0.05 * result.uniform_regret
    seen = env.reset(seed=0)[0]["blue_0"]
    other_shares = np.append(seen[:5], seen[:4:-1])
    assert list(result.policy(other_shares, "blue_0")) == list(result.policy(seen, "blue_0"))


@pytest.mark.parametrize("algo", ["ippo", "mappo", "ia2c", "iql"])
def test_the_baselines_learn_a_move_that_pays_only_later(algo):
    @dataclass(kw_only=True)
    class Ladder(Workshop):
        def play(self, time, counts):
            paid = [3 * x[:, 1].sum(axis=1) - x[:, 0, 1] for x in self.shares(counts)]
            return paid, [[[0, 1], [1, 1]]] * 2

        def start(self):
            return [[1, 0]] * 2

    result = train(Ladder, algo, 12_000, env_config={"team_sizes": (12, 1), "horizon": 2})
    assert min(x[1] for x in result.strategies) > 0.75


def test_the_sampler_shows_what_the_env_shows(build):
    params = {"team_sizes": (5, 3), "horizon": 4}
    algorithm = build("battlefield", params=params, train_batch_size=1024)
    batch, env = sampled(algorithm), tse.parallel_env("battlefield", **params)
    for team, (name, size) in enumerate(zip(env.teams, (5, 3))):
        flows, counts = batch.flows[team], batch.counts[team]
        assert (flows.sum(axis=3) == counts).all() and (counts.sum(axis=(1, 2)) == size).all()
        for obs, row_counts in (
            (batch.obs, counts.sum(axis=2)),
            (batch.new_obs, flows.sum((1, 2))),
        ):
            own, _, shares = env.scenario.read(obs[team][500, 7], f"{name}_0")
            assert own == 7 and shares[team] == pytest.approx(row_counts[500] / size)
    going = np.flatnonzero(~batch.last)
    assert (batch.state[going + 1] == batch.new_state[going]).all()
    assert (batch.terminated == (batch.state[:, 3] == 1)).all()
    assert np.array_equal(batch.state[0], (env.reset(), env.state())[1])
    # Every time is in a later batch, though all games began together.
    later = [algorithm.env_runner.sample(num_timesteps=256) for _ in range(2)][-1]
    assert later["critic"]["state"][:, :4].any(axis=0).all()


def test_play_never_answers_the_learners_what_if():
    @dataclass(kw_only=True)
    class Watched(Workshop):
        def play(self, time, counts):
            callers.update(frame.f_code.co_name for frame, _ in walk_stack(None))
            return super().play(time, counts)

    callers = set()
    train(Watched, steps=512, env_config=THOUSANDS, settings=SMALL)
    assert "training_step" in callers and "learn" not in callers


@pytest.mark.parametrize("algo", ["delac", "ippo"])
def test_a_stopped_run_resumes_exactly(algo, tmp_path, monkeypatch):
    options = {"algo": algo, "steps": 3072, "checkpoint_every": 1024, "settings": SMALL}
    options["env_config"] = {"team_sizes": (60, 50), "horizon": 4}
    unbroken = train(Workshop, **options)
    interrupt_at(monkeypatch, 2048)
    with pytest.raises(KeyboardInterrupt):
        train(Workshop, out=tmp_path, **options)
    assert same_weights(train(Workshop, out=tmp_path, resume=True, **options), unbroken)
    stored = evaluate(tmp_path)
    assert (stored.regret, stored.regret_error) == (unbroken.regret, unbroken.regret_error)


def test_a_small_run_reports_exact_regret_of_the_teams_that_learn():
    env = tse.parallel_env(Workshop, horizon=3)
    options = {"steps": 512, "env_config": {"horizon": 3}, "settings": SMALL}
    first = train(Workshop, "ippo", **options)
    second = train(Workshop, opponents={"north": first.policy}, **options)
    assert first.regret == pytest.approx(tse.policy_regret(env, first.policy).max())
    assert first.uniform_regret == pytest.approx(tse.policy_regret(env, lambda *_: [0.5] * 2).max())
    assert second.regret == pytest.approx(tse.policy_regret(env, second.policy)[1])
    assert first.regret_error == 0


@pytest.mark.parametrize(
    ("algo", "options"),
    [
        ("qmix", {}),
        ("ippo", {"settings": {"sampler": "stock", "train_batch_size": 64}}),
        ("delac", {"opponents": {"north": lambda _, agent: np.eye(2)[int(agent[-1]) % 2]}}),
    ],
)
def test_what_needs_single_agents_gets_them(algo, options):
    result = train(Workshop, algo, 64, env_config={"horizon": 2}, **options)
    assert (result.regret is None) == ("opponents" in options)
    assert "measured_regret" in result.history[-1] if result.regret is None else result.regret > 0


@pytest.mark.parametrize(
    ("params", "settings", "cause"),
    [
        ({"horizon": None, "discount": 0.5}, {}, "horizon"),
        ({"max_cycles": 2}, {}, "horizon"),
        ({}, {"normalise_observations": True}, "normalised"),
    ],
)
def test_where_the_flow_critic_does_not_fit_the_pooled_one_is_taken(params, settings, cause, build):
    params = {"team_sizes": (50, 50)} | params
    assert (
        build(Workshop, params=params, **settings).config.resolved_settings()["critic"] == "pooled"
    )
    with pytest.raises(SetupError, match=cause):
        build(Workshop, params=params, critic="flows", **settings)


def test_the_flow_critic_has_a_size_limit(drive):
    critic = drive(Workshop, params={"team_sizes": (50, 50)}).critic
    wide = replace(critic.spec, teams=tuple(replace(t, own_states=100) for t in critic.spec.teams))
    assert "size limit" in critic.unsupported(wide, critic.config)
