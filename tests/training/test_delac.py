"""DelAC reaches equilibria that are known independently."""

import numpy as np
import pettingzoo
import pytest

import team_symmetric_envs as tse
from rllib_delac import DelACConfig, SetupError, TrainingError, train
from tests import brute_force
from tests import outside_envs as outside
from tests.benchmarks.smooth_games import smooth_game
from tests.inside import learner_of
from tests.samples import edge_game, needs_registry, two_step_game, uniform_regret

pytestmark = pytest.mark.usefixtures("local_ray")
OFF_CENTRE = np.array(outside.OFF_CENTRE_EQUILIBRIUM)


def critic_values(algorithm, states):
    return learner_of(algorithm).critic.payoffs(np.float32(states))


def test_the_documented_rllib_interface():
    config = DelACConfig().environment("team_symmetric/gmp-v0", env_config={"omega": 0.5})
    algorithm = config.build_algo()
    assert not critic_values(algorithm, [[1]]).any()
    assert algorithm.config.policy_mapping_fn("blue_1", None) == "blue"
    assert set(algorithm.env_runner.module.keys()) == {"red", "blue"}
    result = algorithm.train()
    assert result["equilibrium"]["regret"] == tse.regret(tse.gmp(), algorithm.strategies()).max()
    documented = {"critic_error", "equilibrium_switches", "unsolved_stage_games", "solver_seconds"}
    documented |= {"total_loss", "default_optimizer_learning_rate"}
    assert set(result["learners"]["critic"]) == documented | {"held_out_error", "held_out_misfit"}
    assert result["learners"]["red"]["actor_kl"] >= 0
    assert algorithm.evaluate()["team_return_mean"]["red"] == pytest.approx(0, abs=0.1)
    algorithm.stop()


@pytest.mark.parametrize(
    "name", ["mixed_off_centre", "tiny_payoffs", "huge_payoffs", "shifted_payoffs"]
)
def test_a_mixed_equilibrium_at_any_scale(name):
    result = train(edge_game(name), steps=20_000)
    assert np.array(result.strategies) == pytest.approx(OFF_CENTRE, abs=2e-3)
    assert result.regret == pytest.approx(
        brute_force.regret(edge_game(name), result.strategies).max(), rel=1e-3, abs=1e-8
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", [tse.random_zero_sum, tse.random_general_sum])
def test_random_games(make, seed):
    assert train(make(game_seed=seed)).regret < 1e-3


def test_three_unequal_teams():
    game = tse.random_general_sum((1, 2, 3), (3, 2, 2), game_seed=1)
    assert train(game, steps=30_000).regret < 0.02 * uniform_regret(game)


def test_the_paper_preset_learns_from_a_skewed_start():
    result = train("gmp", preset="paper", settings={"initial_strategies": [[0.9, 0.1], [0.2, 0.8]]})
    assert result.history[0]["kl"] > 0.3
    assert result.history[-1]["kl"] < 0.03


def test_the_paper_presets_critic_does_not_saturate():
    assert train(tse.random_zero_sum(), preset="paper").history[-1]["kl"] < 0.05


def test_a_stochastic_game_and_its_values_across_truncation(build):
    game = tse.random_stochastic(game_seed=3, zero_sum=True)
    algorithm = build(game, steps=60_000, params={"max_cycles": 3})
    while algorithm.steps_sampled < 60_000:
        regret = algorithm.train()["equilibrium"]["regret"]
    assert algorithm.config.gamma == 0.9
    assert regret < 0.05 * uniform_regret(game)
    values = tse.solve_batch((2, 2), (2, 2), critic_values(algorithm, np.eye(5))).values
    assert values == pytest.approx(tse.solve(game).values, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "action"),
    [
        ({}, 1),
        ({"critic_targets": "monte_carlo"}, 1),
        ({"critic": "counts"}, 1),
        ({"gamma": 0.0}, 0),
    ],
)
def test_termination_and_the_discount(settings, action):
    steps = 40_000 if "critic_targets" in settings else 20_000
    result = train(two_step_game(), steps=steps, settings=settings)
    assert min(team[0, action] for team in result.strategies) > 0.97


@pytest.mark.parametrize(("players", "actions"), [(50, 2), (500, 2), (30, 3)])
def test_large_teams(players, actions):
    game = smooth_game(players, actions, seed=1)
    assert train(game, steps=25_000).regret < 0.05 * uniform_regret(game)


def test_a_scenario_too_large_to_tabulate_keeps_its_estimate():
    result = train("botnet_defense", steps=1024, env_config={"team_sizes": (30, 30)})
    assert result.regret > result.regret_error > 0 and result.values is None
    assert result.regret_estimate > 0
    assert result.returns["bots"] == pytest.approx(-result.returns["firewalls"])


@pytest.mark.parametrize("sampler", ["array", pytest.param("stock", marks=pytest.mark.slow)])
def test_both_samplers_learn_the_same_policy_on_a_hand_written_env(sampler):
    result = train(
        outside.HandWritten, steps=3072, settings={"sampler": sampler, "train_batch_size": 32}
    )
    assert np.array(result.strategies) == pytest.approx(OFF_CENTRE, abs=0.01)
    assert result.regret is None
    assert result.history[-1]["critic_regret"] < 0.01


@needs_registry
def test_rock_paper_scissors_from_a_skewed_start():
    def make():
        teams = {"first": ["player_0"], "second": ["player_1"]}
        return tse.with_teams(pettingzoo.make("parallel", "classic/rps-v2"), teams)

    result = train(make, steps=10_000, settings={"initial_strategies": [[0.8, 0.1, 0.1]] * 2})
    for seen in range(4):
        assert result.policy(seen, "player_0") == pytest.approx(1 / 3, abs=0.03)


def test_continuous_observations():
    policy = train(outside.Contextual, steps=10_000).policy
    for context in (-0.8, -0.3, 0.3, 0.8):
        assert policy([context], "ann")[int(context > 0)] > 0.95
        assert policy([context], "cy")[int(context < 0)] > 0.95


def test_action_masks():
    policy = train(outside.Masked, steps=8_000).policy
    assert policy({"observation": 0, "action_mask": [1, 1, 1]}, "ann")[2] > 0.95
    assert policy({"observation": 0, "action_mask": [1, 1, 0]}, "ann")[1:] == pytest.approx(
        [1, 0], abs=0.05
    )


def test_training_follows_the_rewards_paid_and_not_the_model():
    def wrong_model():
        env = tse.parallel_env(edge_game("mixed_off_centre"))
        env.game = tse.gmp()
        return env

    def changed_rewards():
        class Changed(type(tse.parallel_env("gmp"))):
            def step(self, actions):
                seen, _, *rest = super().step(actions)
                red = outside.OFF_CENTRE[
                    tuple(sum(actions[a] for a in t) for t in self.teams.values())
                ]
                return seen, {a: red if "red" in a else -red for a in seen}, *rest

        return Changed(tse.parallel_env("gmp").dynamics)

    for make in (wrong_model, changed_rewards):
        result = train(make, steps=10_000)
        assert np.array(result.strategies) == pytest.approx(OFF_CENTRE, abs=0.01)
        assert result.regret == pytest.approx(tse.regret(tse.gmp(), result.strategies).max())


def test_envs_that_do_not_fit_are_refused_before_training():
    from mpe2 import simple_tag_v4

    tag = simple_tag_v4.parallel_env
    for source, params, cause in [
        (
            lambda: tse.with_teams(env := tag(), {"all": env.possible_agents}),
            {},
            "different observation",
        ),
        (outside.Selfish, {}, "different rewards"),
        ("botnet_defense", {"team_sizes": (10**6, 10**6)}, "size limit"),
        ("random_general_sum", {"team_sizes": [1] * 16}, "even with one player"),
        (outside.HandWritten(), {}, "function that makes it"),
    ]:
        with pytest.raises(tse.GameError, match=cause):
            train(source, steps=256, env_config=params)
    with pytest.raises(SetupError, match=r"symmetry check.*These do: delac, iql, qmix, nwqmix, ia"):
        train(outside.Captain, "nashq")
    with pytest.raises(SetupError, match=r"symmetry check.*Set critic to 'pooled'"):
        train(outside.Captain, settings={"critic": "counts"})
    with pytest.raises(SetupError, match="different equilibria"):
        train("gmp", settings={"num_learners": 2})


def test_a_diverging_loss_stops_the_run():
    with pytest.raises(TrainingError, match="NaN or infinite"):
        train("random_stochastic", steps=4096, settings={"critic_lr": 1e30})
