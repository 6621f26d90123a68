"""A new kind of env, critic, Learner and baseline, each added from outside the package."""

import csv
import json
import runpy
import sys

import numpy as np
import pytest
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

import rllib_delac
import team_symmetric_envs as tse
from rllib_delac import DelACConfig, DelACLearner, SetupError, cross_play, exploit, train
from tests.custom_modules import Residual
from tests.extending import parts
from tests.inside import delac as main
from tests.outside_envs import OFF_CENTRE_EQUILIBRIUM
from tests.samples import ROOT, edge_game
from tests.training.test_runs import interrupt_at, same_weights

pytestmark = pytest.mark.usefixtures("local_ray")
GAME, EXAMPLE = edge_game("mixed_off_centre"), ROOT / "docs" / "examples" / "own_critic.py"
tse.register_vector_env(parts.BanditsVectorEnv)
rllib_delac.register_critic("means", parts.MeanCritic)


@pytest.mark.parametrize(("algo", "sampler"), [("delac", "array"), ("iql", "stock")])
def test_a_new_kind_of_env_trains_and_resumes(algo, sampler, tmp_path):
    settings = {"sampler": sampler, "train_batch_size": 64, "lr": 0.02}
    train(parts.Bandits, algo, 256, out=tmp_path, settings=settings)
    result = train(parts.Bandits, algo, 1024, out=tmp_path, settings=settings, resume=True)
    assert result.returns == pytest.approx({"a": 2, "b": 2}, abs=0.1)


def test_a_new_kind_of_env_is_measured_by_play():
    policies = {"last": lambda *_: [0, 0, 1], "best": lambda *_: [0, 1, 0]}
    found = exploit(parts.Bandits, policies["last"], 4000)
    assert found.regret == pytest.approx([0.75] * 2, rel=0.1)
    assert cross_play(parts.Bandits, policies, 2).returns[0, 1].tolist() == [0.5, 2]


def test_a_kind_of_env_that_lacks_a_method_is_told_which():
    class Half(tse.TeamVectorEnv):
        accepts = teams = reset = observe = print

    with pytest.raises(tse.GameError, match=r"Half lacks .*: step"):
        tse.register_vector_env(Half)


@pytest.mark.parametrize("source", ["smart_grid", "constrained_rps"])
def test_our_envs_step_by_counts_through_the_same_interface(source):
    env, rng = tse.vector_env(lambda: tse.parallel_env(source), 5), np.random.default_rng(0)
    games = np.arange(5)
    before = env.reset(games, rng)
    teams = zip(before.agents, env.spec.teams)
    counts = [agents[..., None] * np.eye(team.num_actions, dtype=int)[0] for agents, team in teams]
    single = tse.parallel_env(source)
    single.reset(options={"state": before.state_ids[0]} if env.spec.levels else None)
    paid = single.step(dict.fromkeys(single.agents, 0))[1]
    wanted = [paid[agents[0]] for agents in single.teams.values()]
    assert env.step(games, counts, rng).team_rewards[0] == pytest.approx(wanted)


@pytest.mark.parametrize("critic", ["means", parts.MeanCritic, "tests.extending.parts:MeanCritic"])
def test_a_new_critic_finds_the_equilibrium(critic):
    result = train(GAME, steps=12_000, settings={"critic": critic})
    assert np.array(result.strategies) == pytest.approx(np.array(OFF_CENTRE_EQUILIBRIUM), abs=5e-3)
    assert result.settings["critic"] == "tests.extending.parts:MeanCritic"


@pytest.mark.parametrize("network", [False, True])
def test_a_new_critic_resumes_exactly(network, tmp_path, monkeypatch):
    critic = runpy.run_path(str(EXAMPLE))["ShareCritic"] if network else parts.MeanCritic
    options = {"steps": 2048, "env_config": {"reward_noise": 1}, "settings": {"critic": critic}}
    unbroken = train(GAME, **options)
    interrupt_at(monkeypatch, 1024)
    with pytest.raises(KeyboardInterrupt):
        train(GAME, out=tmp_path, **options)
    restored = Algorithm.from_checkpoint(str(tmp_path / "checkpoint_000001024"))
    assert restored.train()["equilibrium"]["regret"] == unbroken.history[-1]["regret"]
    restored.stop()
    assert same_weights(train(GAME, out=tmp_path, resume=True, **options), unbroken)


def test_the_example_is_short_and_learns():
    assert len(EXAMPLE.read_text().splitlines()) < 60
    result = runpy.run_path(str(EXAMPLE), run_name="__main__")["result"]
    assert result.regret < 0.05 * result.uniform_regret and result.settings["num_epochs"] == 8


def with_critic_module(module, **settings):
    spec = RLModuleSpec(module, model_config={"width": 48})
    config = DelACConfig().environment(GAME).training(**settings).debugging(seed=0)
    return config.rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs={"critic": spec}))


@pytest.mark.filterwarnings("error:.*has no effect")
def test_a_critics_module_spec_is_the_network_that_learns():
    algorithm = with_critic_module(parts.CriticModule, schedule_steps=20_480).build_algo()
    regret = [algorithm.train()["equilibrium"]["regret"] for _ in range(20)]
    weights = algorithm.learner_group.get_weights()["critic"]
    assert weights["net.0.module.net.0.weight"].shape == (48, 5) and regret[-1] < 0.02
    algorithm.stop()


@pytest.mark.parametrize("learner", [DelACLearner, parts.Stubborn])
def test_a_learner_class_works_through_a_config_and_through_train(learner):
    config = DelACConfig().environment(GAME).learners(learner_class=learner).debugging(seed=0)
    algorithm = config.training(schedule_steps=1024, lr=0.05).build_algo()
    algorithm.train()
    result = train(GAME, steps=1024, settings={"learner_class": learner, "lr": 0.05})
    assert np.allclose(algorithm.strategies(), result.strategies)
    assert (result.strategies[1][0] > 0.95) == (learner is parts.Stubborn)
    algorithm.stop()


def test_a_new_baseline_is_one_line_in_the_registry(monkeypatch):
    monkeypatch.setitem(rllib_delac.ALGORITHMS, "contrary", parts.ContraryConfig)
    for algo in ("contrary", parts.ContraryConfig):
        result = train(parts.Bandits, algo, 2048, settings={"lr": 0.05, "entropy_coeff": 0})
        assert result.returns["a"] < 0.3


class Unfinished(rllib_delac.Critic):
    observe = fit = print


@pytest.mark.parametrize(
    ("source", "settings", "cause"),
    [
        ("gmp", {"critic": Unfinished}, "Unfinished lacks these methods: solve, stage_games"),
        ("gmp", {"critic": dict}, "subclass of rllib_delac.Critic"),
        ("gmp", {"critic": "tests.extending.parts:Maen"}, "Maen"),
        ("smart_grid", {"critic": "means"}, r"'MeanCritic' critic does not fit.*Discrete\(3\)"),
        ("gmp", {"learner_class": TorchLearner}, "lacks our Learners' learn and parameter_groups"),
    ],
)
def test_a_part_that_does_not_fit_is_named_before_training(source, settings, cause, tmp_path):
    with pytest.raises(SetupError, match=cause):
        train(source, out=tmp_path / "run", settings=settings)
    assert not (tmp_path / "run").exists()


def test_a_critics_module_that_does_not_fit_is_named_before_training():
    with pytest.raises(SetupError, match="Residual lacks compute_values"):
        with_critic_module(Residual).build_algo()
    with pytest.raises(SetupError, match="critic='smooth' clashes with rl_module_spec"):
        with_critic_module(parts.CriticModule, critic="smooth").build_algo()


def test_a_study_takes_parts_that_its_workers_cannot_import(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_parts.py").write_text((ROOT / "tests/extending/parts.py").read_text())
    (tmp_path / "study.yaml").write_text("""
    steps: 1024
    games: [random_zero_sum]
    settings: {lr: 0.05}
    algorithms:
      - {algo: delac, settings: {critic: 'my_parts:MeanCritic', learner_class: 'my_parts:Stubborn'}}
      - 'my_parts:ContraryConfig'
    """)
    out = tmp_path / "out"
    assert main(["study", str(tmp_path / "study.yaml"), "--out", str(out), "--parallel", "1"]) == 0
    with (out / "results.csv").open() as file:
        stubborn, contrary = csv.DictReader(file)
    first = tse.regret(tse.random_zero_sum(), [[1, 0]] * 2).max()
    assert float(stubborn["regret"]) == pytest.approx(first, rel=0.05)
    alone = train("random_zero_sum", parts.ContraryConfig, 1024, settings={"lr": 0.05})
    assert float(contrary["regret"]) == alone.regret
    assert main(["report", str(out)]) == 0


def test_a_run_folder_never_has_a_part_imported(tmp_path, monkeypatch, capsys):
    (tmp_path / "my_critic.py").write_text("from tests.extending.parts import MeanCritic\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    command, chosen = ["train", "gmp", "--out", "run"], ["--set", "critic=my_critic:MeanCritic"]
    assert main([*command, *chosen, "--steps", "256"]) == 0
    del sys.modules["my_critic"]
    assert main([*command, "--resume"]) == 2
    assert "my_critic" not in sys.modules and "my_critic:MeanCritic" in capsys.readouterr().err
    assert main([*command, *chosen, "--resume", "--steps", "512", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["steps"] > 256
