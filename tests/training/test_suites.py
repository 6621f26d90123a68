"""Training on the field's envs, on every kind of action, and on envs with awkward habits."""

import json
import sys

import numpy as np
import pytest
from gymnasium import spaces

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, DelACConfig, cross_play, exploit, train
from tests import small_envs as small
from tests.benchmarks.many_actions import Dial
from tests.faults import show_every_bar
from tests.inside import config_for, delac, sampled
from tests.suites import SUITES, returns

pytestmark = pytest.mark.usefixtures("local_ray")
QUICK = {"estimate_budget": 0, "scoring_steps": 32}
TINY = QUICK | {"train_batch_size": 32}
FEW_WORLDS = SUITES["balance"].with_params(num_envs=8, max_steps=4)


def learned(source, algo="delac", steps=1024, settings=None, rewards=None, **params):
    own = QUICK | (settings or {})
    return train(source, algo, steps, env_config=params, settings=own, rewards=rewards)


def resumed(suite, algo, out):
    options = suite.options | {"out": out, "settings": TINY | {"schedule_steps": 64}}
    first = train(suite.source, algo, 32, **options)
    assert train(suite.source, algo, first.steps + 1, resume=True, **options).steps > first.steps
    return tse.load_policy(out)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["delac", "mappo", "qmix"])
@pytest.mark.parametrize("name", SUITES)
def test_every_suite_trains_resumes_and_plays(name, algo, tmp_path):
    assert np.isfinite(returns(SUITES[name], resumed(SUITES[name], algo, tmp_path))).all()


def test_a_resumed_vmas_policy_acts_on_the_whole_batch(tmp_path):
    policy, env = resumed(FEW_WORLDS, "mappo", tmp_path), FEW_WORLDS.make()
    actions = policy.act(env.reset())
    assert np.shape(actions) == (3, 8, 2) and np.abs(actions).max() <= 1
    assert len(env.step(actions)[1]) == 3


def test_a_policy_answers_a_tuple_with_a_tuple():
    policy = learned(small.OneScore, rewards="mean").policy
    assert policy.act((0, 0), rng=np.random.default_rng(0)) == (1, 1)


def test_uniform_kuhn_poker_has_openspiels_value_and_regrets():
    import pyspiel
    from open_spiel.python import policy
    from open_spiel.python.algorithms.exploitability import nash_conv

    game, even = pyspiel.load_game("kuhn_poker"), lambda *_: [0.5, 0.5]
    exact = nash_conv(game, policy.UniformRandomPolicy(game), False).player_improvements
    table = cross_play(lambda: game, {"even": even}, 1000)
    assert table.returns[0, 0] == pytest.approx([1 / 8, -1 / 8], abs=1.5 * table.errors.max())
    found = exploit(lambda: game, even, 12_000)
    assert (abs(found.regret - exact) < 0.1 + found.regret_error).all()
    assert (found.regret > found.regret_error).all()


@pytest.mark.parametrize("algo", ["delac", "iql", "ippo"])
def test_a_waiting_player_gets_its_pay(algo):
    assert learned(small.Investor, algo, 2048).policy(0, "first_0")[1] > 0.8


def test_only_the_mover_is_given_an_action():
    suite = SUITES["tictactoe"]
    policy, env = learned(suite.source, "ippo", 32, TINY).policy, tse.with_teams(suite.make())
    seen, infos = env.reset()
    movers = []
    while env.agents:
        movers += (actions := policy.act(seen, infos))
        seen, *_, infos = env.step(actions)
    assert movers == (["player_1", "player_2"] * 5)[: len(movers)]
    assert policy.act(seen, infos) == {}
    assert list(policy.act(seen, terminations={"player_1": True})) == ["player_2"]


@pytest.mark.parametrize(
    ("algo", "settings"),
    [("delac", {}), ("qmix", {}), ("ippo", {}), ("mappo", {"action_bins": 5}), ("ca2c", {})],
)
def test_a_point_in_a_box_is_learned(algo, settings):
    policy = learned(
        small.Aim, algo, 5120 if algo == "ca2c" else 3072, settings | {"train_batch_size": 128}
    ).policy
    rng = np.random.default_rng(0)
    actions = [policy.act({"crew_0": 0}, rng=rng)["crew_0"] for _ in range(100)]
    assert all(map(small.Aim.does.contains, actions))
    assert np.median(actions, axis=0) == pytest.approx(small.Aim.target, abs=0.5)


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_every_algorithm_takes_axes_or_says_why_not(algo):
    does = spaces.MultiDiscrete([2, 3], start=[1, -1])
    if algo in ("nashq", "ffq"):
        with pytest.raises(tse.GameError, match=r"axes.*These do: delac"):
            learned(small.Aim, algo, does=does)
        one_axis = {"does": spaces.Box(-2, 2, (1,)), "target": 1}
        assert learned(small.Aim, algo, **one_axis).policy.act({"crew_0": 0})["crew_0"] == [1]
    else:
        policy = learned(lambda: small.Aim(does=does), algo, 64, TINY).policy
        assert does.contains(policy.act({"crew_0": 0})["crew_0"])
        assert list(map(len, policy(0, "crew_0"))) == [2, 3]


def test_a_point_is_played_exactly_and_a_response_finds_a_better_one():
    def fixed(observation, agent):
        return np.float32([0.3, 6])

    table = cross_play(small.Aim, {"fixed": fixed}, 4)
    assert table.returns.item() == pytest.approx(-(0.7**2 + 4**2) / 2)
    assert exploit(small.Aim, fixed, 2000).regret[0] == pytest.approx((0.7**2 + 4**2) / 4, rel=0.2)


@pytest.mark.slow
def test_mappo_keeps_its_balance_early_in_a_long_run():
    """Uniform play returns -9.5. At ten times the rate, this seed's loss became infinite."""
    suite, settings = SUITES["balance"], QUICK | {"schedule_steps": 600_000}
    policy = train(suite.source, "mappo", 100_000, 100, settings=settings, **suite.options).policy
    assert returns(suite, policy, 128, 10**6).mean() > 25


def test_an_unbounded_box_suits_a_gaussian_head():
    does = spaces.Box(-np.inf, np.inf, (2,))
    policy = learned(lambda: small.Aim(does=does), "ippo", 64, TINY).policy
    assert does.contains(policy.act({"crew_0": 0})["crew_0"])


def test_hundreds_of_actions_are_learned_and_their_masks_obeyed(tmp_path):
    params = {"actions": 200, "private": False}
    train(Dial, "delac", 3072, out=tmp_path, env_config=params, settings=QUICK)
    policy, distances = tse.load_policy(tmp_path), abs(np.linspace(0, 1, 200) - 0.7)
    assert policy([0.7], "crew_0") @ distances < distances.mean() / 2
    assert policy([0.7], "crew_0", {"action_mask": np.arange(200) == 3})[3] == 1


def test_frames_stay_bytes_and_are_shrunk_for_the_policy_too(build):
    (frames,) = sampled(build(small.Lamps, **TINY)).obs
    assert frames.dtype == np.uint8 and frames.shape[2] == 60 * 80 * 3 + 2
    policy = learned(small.Lamps, "ippo", 512, TINY | {"frame_pixels": 300, "lr": 5e-3}).policy
    seen, _ = (env := small.Lamps()).reset(seed=1)
    assert all(policy(seen[a], a)[side] > 0.8 for a, side in zip(env.agents, env.sides))


@pytest.mark.parametrize("algo", ["delac", "qmix"])
def test_a_run_with_compressed_replay_resumes(algo, tmp_path):
    options = {"out": tmp_path, "settings": TINY | {"train_batch_size": 8, "frame_pixels": 10**5}}
    first = train(small.Lamps, algo, 8, **options)
    assert first.settings["replay_bytes"] == 2**27
    assert train(small.Lamps, algo, first.steps + 1, resume=True, **options).steps > first.steps


@pytest.mark.parametrize("still", [True, False])
def test_frames_that_never_change_draw_a_warning(still, caplog):
    env = small.Lamps
    own = {"see": lambda: np.zeros((2, *env.sees.shape), np.uint8), "sides": 0} if still else {}
    config_for(lambda: env(length=8, **own)).bound()
    assert ("render_mode=rgb_array" in caplog.text) == still


def test_an_episode_that_terminates_keeps_its_late_rewards():
    for algo in ("delac", "ippo", "qmix"):
        assert config_for(small.Savings, algo).bound().gamma ** 80 > 0.6


@pytest.mark.parametrize(("length", "gamma"), [(10, 0.9), (25, 0.9), (50, 0.95), (300, 0.99)])
def test_sparse_rewards_get_a_horizon_within_the_time_limit(length, gamma):
    class Lottery(small.Sign):
        def pay(self, actions):
            return super().pay(actions) * (self.time % 5 == 0)

    for algo in ("delac", "ippo", "qmix"):
        assert config_for(lambda: Lottery(length=length), algo).bound().gamma == gamma


def test_a_short_horizon_is_never_chosen_in_silence(caplog):
    assert learned(small.Sign, "ippo", 32, TINY, length=500).settings["gamma"] == 0.9
    assert "gamma=0.9" in caplog.text


@pytest.mark.parametrize(
    ("algo", "units"), [("ippo", {"scale": 1e-6}), ("delac", {"offset": 1e4, "terminates": True})]
)
def test_the_rewards_scale_and_offset_change_nothing(algo, units):
    policy = learned(small.Sign, algo, 3072, **units).policy
    assert np.mean([policy([x], "crew_0")[int(x > 0)] for x in (-1, -0.5, 0.5, 1)]) > 0.9


def test_a_critic_sees_what_the_state_omits():
    assert learned(small.Recall, steps=2048).returns["crew"] > 0.8


@pytest.mark.parametrize(
    "env",
    [
        lambda: small.Small(pay=lambda actions: np.array([sum(actions)])),
        small.locked(),
        lambda: small.Small(game="chess", teams=2),
    ],
    ids=["array rewards", "a lock", "unrelated attributes"],
)
def test_awkward_envs_train(env):
    assert learned(env).returns["crew"] > 1.8


def test_a_state_that_changes_length_is_done_without(caplog):
    assert 0 < learned(small.Siege, "mappo", 64, TINY).returns["crew"] <= 6
    assert "critics see the observations instead" in caplog.text


def test_copies_that_share_a_simulator_or_their_luck_run_as_one(caplog):
    result = learned(small.Road, "ippo", 64, TINY)
    assert result.returns["crew"] == cross_play(small.Road, {"it": result.policy}).returns == 4
    table = cross_play(small.OwnLuck, {"even": lambda *_: [0.5, 0.5]}, 400)
    assert table.errors.item() == pytest.approx(1.96 / 20, rel=0.2)
    assert abs(table.returns.item()) < table.errors.item()
    assert "one simulator" in caplog.text and "ignores the seed" in caplog.text


@pytest.mark.parametrize("runners", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_each_copy_of_an_rllib_env_has_its_own_indices(runners):
    config = DelACConfig().environment(small.Indexed, env_config={"paid": 1}).settings(TINY)
    config.env_runners(num_env_runners=runners, num_envs_per_env_runner=3)
    algorithm = config.reporting(min_sample_timesteps_per_iteration=32).build_algo()
    paid = algorithm.train()["env_runners"]["team_return_mean"]["crew"]
    algorithm.stop()
    assert paid == 1 + 10 * runners
    assert runners or {(0, 0), (0, 1), (0, 2)} <= small.Indexed.stepped


def test_evaluation_keeps_to_its_budget_and_shows_a_bar(monkeypatch, capsys):
    show_every_bar(monkeypatch)

    def steps_taken(budget):
        steps, settings = [], TINY | {"scoring_steps": budget}
        env = {"length": 8, "pay": lambda _: steps.append(1) or 0.0}
        train(lambda: small.Small(**env), "ippo", 32, settings=settings, progress=True)
        return len(steps)

    assert steps_taken(320) - steps_taken(32) == pytest.approx(288, abs=64)
    assert "/320" in capsys.readouterr().err


@pytest.mark.slow
def test_a_study_takes_the_suites(tmp_path):
    games = [
        {"source": s.source, "label": name, "params": s.params, "rewards": s.rewards}
        for name, s in (
            ("vmas", FEW_WORLDS),
            *((name, SUITES[name]) for name in ("foraging", "kuhn", "two_step")),
        )
    ]
    study = {"steps": 256, "seeds": 1, "games": games, "algorithms": ["delac", "ippo"]}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    assert delac(["study", str(tmp_path / "study.yaml"), "--out", str(tmp_path / "out")]) == 0
    assert len(list((tmp_path / "out" / "trials").glob("*.json"))) == 8
    assert delac(["report", str(tmp_path / "out")]) == 0


class OldReset(small.Small):
    def reset(self, seed=None, options=None):
        return super().reset(seed)[0]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: small.Aim(does=spaces.Box(0, np.inf, (2,))), r"unbounded.*bounds"),
        (OldReset, r"old-style reset.*observations, info"),
        (small.OneScore, r"one scalar reward.*--rewards mean"),
        ("vmas:make_env", r'not installed.*pip install "\.\[vmas\]"'),
        ("mpe2.simple_tug:parallel_env", r"^(?!.*not installed).*mpe2\.simple_tug"),
        (lambda env=small.Small(): env, r"same env twice.*new env"),  # noqa: B008
    ],
)
def test_bad_envs_are_refused_before_training(source, message, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "vmas", None)
    with pytest.raises(tse.GameError, match=message):
        train(source, steps=256, out=tmp_path / "run")
    assert not list(tmp_path.glob("run/*"))
