"""Learning where agents have their own views, come and go, or see pictures."""

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, DelACConfig, SetupError, cross_play, evaluate, train
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests.driver import Driver
from tests.inside import config_for, sampled
from tests.signal_games import SignalEnv, SignalGame

pytestmark = pytest.mark.usefixtures("local_ray")
SPREAD = "mpe2.simple_spread_v4:parallel_env"
TAG = "mpe2.simple_tag_v4:parallel_env"
WITH_ACTORS = [name for name in ALGORITHMS if name not in ("nashq", "ffq")]
QUICK = {"train_batch_size": 128, "estimate_budget": 0}


@pytest.mark.parametrize(
    ("source", "critic"),
    [
        (outside.HandWritten, "table"),
        (outside.Contextual, "table"),
        (outside.Captain, "pooled"),
        (changing.Blindfold, "pooled"),
        (changing.Shifts, "pooled"),
        (changing.Sorters, "pooled"),
    ],
)
def test_the_pooled_critic_is_chosen_where_counts_do_not_serve(source, critic):
    assert DelACConfig().environment(source).bound().resolved_settings()["critic"] == critic


@pytest.mark.slow
@pytest.mark.parametrize(("form", "zero_sum"), [("pairwise", True), ("crowded", False)])
def test_private_signals(form, zero_sum):
    rules = SignalGame(form, players=3, signals=3, zero_sum=zero_sum, seed=0)
    result = train(lambda: SignalEnv(rules), steps=26_000, settings=QUICK)
    assert rules.share(result.policy, draws=20_000) < 0.05


def test_an_actor_answers_the_mean_of_what_it_cannot_see():
    # The mean of the two states' equilibria would bet three times in four.
    result = train(changing.Blindfold, steps=8_000, settings={"estimate_budget": 0})
    assert result.policy(0, "crew_0")[1] < 0.02


@pytest.mark.parametrize("sampler", ["array", pytest.param("stock", marks=pytest.mark.slow)])
def test_three_unequal_teams_with_their_own_masks(sampler):
    settings = {"sampler": sampler, "train_batch_size": 64, "estimate_budget": 0}
    policy = train(changing.Sorters, steps=2560, settings=settings).policy
    for agent in ("a_2", "b_0", "c_0"):
        for parcel in range(3):
            seen = {"parcel": parcel, "action_mask": [1, 1, parcel == 2]}
            assert policy(seen, agent)[parcel] > 0.9


@pytest.mark.slow
def test_the_pooled_critic_finds_a_tables_mixed_equilibrium():
    result = train(outside.HandWritten, steps=16_000, settings=QUICK | {"critic": "pooled"})
    assert np.array(result.strategies) == pytest.approx(
        np.array(outside.OFF_CENTRE_EQUILIBRIUM), abs=0.03
    )


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("delac", {}),
        ("delac", {"return_steps": 3}),
        ("delac", {"critic_targets": "monte_carlo", "epsilon": 0.05}),
        ("iql", {}),
        ("qmix", {}),
        ("ippo", {}),
        ("mappo", {}),
    ],
)
def test_an_agent_that_has_left_earns_no_more(algo, settings):
    # The best play digs five times and then sells, for 7. Selling at once earns 2.
    result = train(changing.Miner, algo, steps=5120, settings=QUICK | settings)
    assert result.returns["miner"] > 5.9


@pytest.mark.parametrize(("algo", "paid"), [("delac", 5), ("mappo", 5), ("qmix", 5), ("iql", 1)])
def test_a_teams_value_outlives_its_agents_and_an_agents_does_not(algo, paid):
    result = train(changing.Reinforced, algo, steps=4096, settings=QUICK)
    assert result.returns["army"] == pytest.approx(paid, abs=0.3)


def test_a_central_critic_learns_that_a_team_which_has_left_earns_nothing(build):
    algorithm = build(changing.Miner, "mappo", steps=6144, lr=1e-9, **QUICK)
    while algorithm.steps_sampled < 3072:
        algorithm.train()
    run = Driver(algorithm)
    away, (mean, deviation) = run.batch.state[~run.batch.present(0).any(axis=1)], run.scale("miner")
    assert len(away) and np.abs(mean + deviation * run.values(0, away)).max() < 0.3


@pytest.mark.parametrize("algo", WITH_ACTORS)
def test_agents_who_come_and_go(algo):
    steps = 10_240 if algo == "ca2c" else 5120  # It takes one small step a batch.
    assert train(changing.Shifts, algo, steps, settings=QUICK).returns["crew"] > 9


@pytest.mark.parametrize("sampler", ["array", "stock"])
def test_an_absent_agent_gives_no_sample(sampler, build):
    batch = sampled(build(changing.Shifts, sampler=sampler, train_batch_size=64))
    time = batch.obs[0][..., :5].sum(axis=1).argmax(axis=1)
    rota = np.array([[1, 0], [0, 1], [1, 1], [1, 0]])
    assert np.array_equal(batch.counts[0].sum(axis=2), rota[time])
    assert np.array_equal(batch.team_ended(0), time == 3)


@pytest.mark.parametrize("algo", ["delac", "nashq", "iql", "ippo"])
def test_a_mask_that_first_appears_in_mid_episode(algo):
    result = train(changing.LateMask, algo, steps=3072, settings=QUICK)
    assert result.returns["crew"] > 11
    assert result.policy(2, "crew_0", {"action_mask": [1, 1, 0]})[2] == 0


def test_long_episodes_are_scored_and_endless_ones_reported(caplog):
    assert train(changing.Marathon, "ia2c", steps=256).returns == {"crew": 5000}
    endless = train(changing.Marathon, "ia2c", steps=256, settings={"longest_episode": 100})
    assert np.isnan(endless.returns["crew"]) and "longest_episode" in caplog.text


def test_an_aec_env_trains():
    assert train(lambda: tse.env("gmp"), steps=256).regret < 0.25


@pytest.mark.parametrize(
    ("make", "algo"),
    [(changing.Lamp, algo) for algo in ("delac", "qmix", "mappo")]
    + [(changing.Gauge, algo) for algo in ("delac", "iql", "ippo")],
)
def test_faint_signs_are_learned_and_travel_with_the_policy(make, algo, tmp_path):
    train(make, algo, steps=3072, out=tmp_path, settings=QUICK)
    env, policy = make(), tse.load_policy(tmp_path)
    for seed in range(8):
        seen, _ = env.reset(seed=seed)
        assert policy(seen["crew_0"], "crew_0")[env.coin] > 0.9


@pytest.mark.slow
def test_simple_spread_is_learned():
    # Random play gets -52, and the best that we have seen is -19.
    result = train(SPREAD, steps=80_000, env_config={"local_ratio": 0})
    assert result.returns["agent"] > -36


def test_simple_tag_keeps_the_discount_at_which_it_is_learned():
    assert config_for(TAG, "ippo").bound().gamma == 0.9


@pytest.mark.slow
def test_simple_tag_is_learned():
    # Self-play's returns swing with whichever team is ahead, so each team meets random play.
    # That gets 4 as chasers, and -15 as the prey.
    policy = train(TAG, steps=100_000, rewards="mean", settings={"estimate_budget": 0}).policy
    players = {"trained": policy, "random": lambda *_: [0.2] * 5}
    returns = cross_play(TAG, players, 300, rewards="mean").returns
    assert returns[0, 1, 0] > 20 and returns[1, 0, 1] > -9


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("nan", "'crew_1', at step 2 .* NaN"),
        ("mask", "'crew_1', at step 2 .* length 3, but there are 2 actions"),
        ("stranger", "'stowaway', at step 2 .* possible_agents"),
    ],
)
def test_a_broken_rule_is_named_and_the_checkpoint_stays(fault, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(changing.Faulty, "sound_steps", 0)
    with pytest.raises(tse.GameError, match=cause):
        train(changing.Faulty, env_config={"fault": fault})
    changing.Faulty.sound_steps = 4000
    with pytest.raises(tse.GameError, match=cause):
        train(changing.Faulty, env_config={"fault": fault}, out=tmp_path)
    assert evaluate(tmp_path).steps == 1024


def test_unequal_rewards_point_to_pooling():
    with pytest.raises(SetupError, match='rewards="mean"'):
        train(outside.Selfish)
    result = train(outside.Selfish, steps=2048, rewards="sum")
    assert result.returns == pytest.approx({"left": 2, "right": 2}, abs=0.1)


@pytest.mark.parametrize(
    ("source", "algo", "setting"),
    [
        (changing.Shifts, "delac", {"pool_targets": False}),
        ("gmp", "delac", {"return_steps": 2}),
        ("gmp", "nashq", {"lr": 0.1}),
        ("gmp", "ffq", {"lr": 0.1}),
    ],
)
def test_a_setting_that_the_critic_cannot_use_draws_a_warning(source, algo, setting, build):
    with pytest.warns(UserWarning, match=f"{next(iter(setting))} has no effect"):
        build(source, algo, **setting)


def test_a_chosen_setting_outranks_the_default_for_own_views(build):
    assert build(changing.Shifts).config.num_epochs != 4
    assert build(changing.Shifts, num_epochs=4).config.num_epochs == 4


@pytest.mark.parametrize(
    ("source", "preset", "gamma"),
    [(SPREAD, None, 0.9), (SPREAD, "paper", 0.99), (changing.Shifts, None, 0.99)],
)
def test_an_open_ended_env_gets_a_shorter_horizon(source, preset, gamma, build):
    assert build(source, "ippo", preset=preset).config.gamma == gamma
