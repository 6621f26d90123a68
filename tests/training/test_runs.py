"""Output folders, checkpoints, resuming and exported policies."""

import csv
import json
import os
import random
import shutil
import signal

import numpy as np
import pytest
import torch
from ray.rllib.algorithms.algorithm import Algorithm
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, DelAC, SetupError, TrainingError, evaluate, train
from tests import outside_envs as outside
from tests.inside import delac as main
from tests.processes import python

pytestmark = pytest.mark.usefixtures("local_ray")
SHORT = {"steps": 3072, "checkpoint_every": 1024}


def arrays(result):
    return [array for network in result.policy.networks for array in network.arrays.values()]


def same_weights(first, second):
    return all(map(np.array_equal, arrays(first), arrays(second)))


def interrupt_at(monkeypatch, steps):
    original = Algorithm.step

    def step(self):
        if self.steps_sampled == steps:
            monkeypatch.undo()
            raise KeyboardInterrupt
        return original(self)

    monkeypatch.setattr(Algorithm, "step", step)


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("algo", ALGORITHMS)
def test_a_resumed_run_ends_with_the_same_weights(algo, preset, tmp_path, monkeypatch):
    options = {"algo": algo, "preset": preset, "env_config": {"max_cycles": 5}, **SHORT}
    unbroken = train("random_stochastic", **options)
    interrupt_at(monkeypatch, unbroken.history[1]["steps"])
    with pytest.raises(KeyboardInterrupt):
        train("random_stochastic", out=tmp_path, **options)
    assert evaluate(tmp_path).regret == unbroken.history[1]["regret"]
    resumed = train("random_stochastic", out=tmp_path, resume=True, **options)
    assert same_weights(resumed, unbroken)
    assert [row["regret"] for row in resumed.history] == [row["regret"] for row in unbroken.history]


@pytest.mark.parametrize("sampler", ["array", "stock"])
def test_the_seed_decides_the_result(sampler):
    options = {"steps": 128, "settings": {"sampler": sampler, "train_batch_size": 64}}
    first, again, other = (train("random_stochastic", seed=k, **options) for k in (1, 1, 2))
    assert same_weights(first, again)
    assert not same_weights(first, other)


@pytest.mark.draws
def test_the_commands_and_the_files_that_they_leave(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [
        "random_zero_sum",
        "--param",
        "game_seed=4",
        "--set",
        "lr=1e-3",
        "--steps",
        "2_048",
    ]
    assert main(["train", *arguments, "--out", "run", "--json"]) == 0
    out, err = capsys.readouterr()
    trained = json.loads(out)
    assert "regret" in err
    assert (
        trained["regret"]
        == tse.regret(tse.random_zero_sum(game_seed=4), trained["strategies"]).max()
    )
    assert main(["eval", "run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == trained

    assert main(["train", "random_zero_sum", "--out", "run", "--resume", "--steps", "3072"]) == 0
    assert "nearest equilibrium" in capsys.readouterr().out
    with (tmp_path / "run" / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["steps"] for row in rows] == ["0", "1024", "2048", "3072"]
    assert (tmp_path / "run" / "learning_curve.png").read_bytes().startswith(b"\x89PNG")

    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    logged = EventAccumulator("run").Reload().Scalars("regret")
    assert [event.value for event in logged] == pytest.approx(
        [float(row["regret"]) for row in rows]
    )

    restored = Algorithm.from_checkpoint(str(tmp_path / "run" / "checkpoint_000002048"))
    assert restored.evaluate()["equilibrium"]["regret"] == trained["regret"]
    assert restored.train()["num_env_steps_sampled_lifetime"] == 3072
    restored.stop()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "nope"], "Valid choices: gmp"),
        (["train", "gmp", "--algo", "ppo"], "Valid choices: delac, iql"),
        (["train", "gmp", "--preset", "best"], "paper"),
        (["train", "gmp", "--steps", "0"], "steps must be"),
        (["train", "gmp", "--seed", "-1"], "seed must be"),
        (["train", "gmp", "--set", "critic_rl=1"], "Did you mean 'critic_lr'"),
        (["train", "gmp", "--set", "lr=fast"], "lr must be"),
        (["train", "gmp", "--set", "initial_strategies=[[1,1],[1,0]]"], "sums to 2"),
        (["train", "gmp", "--set", "num_env_runners=999"], "cannot supply"),
        (["train", "gmp", "--resume"], "needs --out"),
        (["eval", "nowhere"], "no checkpoint"),
        (["report", "nowhere"], "no study.json"),
    ],
)
def test_bad_input_exits_with_2(arguments, cause, capsys):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert not out and cause in err


def test_a_run_is_never_overwritten_or_mixed_with_another(tmp_path):
    train("gmp", steps=256, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()}
    with pytest.raises(SetupError, match="already holds a run"):
        train("gmp", steps=256, out=tmp_path)
    for source, change in [("gmp", {"seed": 1}), ("gmp", {"algo": "iql"}), ("random_zero_sum", {})]:
        with pytest.raises(SetupError, match="Cannot resume"):
            train(source, out=tmp_path, resume=True, **change)
    assert {path: path.read_bytes() for path in before} == before


def test_a_truncated_checkpoint_is_named_and_the_one_before_loads(tmp_path, caplog):
    whole = train("random_stochastic", out=tmp_path, **SHORT)
    newest = max(tmp_path.glob("checkpoint_*"))
    state = newest / "learner_group" / "learner" / "state.pkl"
    state.write_bytes(state.read_bytes()[:100])
    with pytest.raises(SetupError, match=r"damaged: learner_group/learner/state\.pkl"):
        evaluate(newest)
    assert evaluate(tmp_path).steps == 2048
    assert "truncated" in caplog.text
    assert same_weights(train("random_stochastic", out=tmp_path, resume=True, **SHORT), whole)


def test_a_newer_checkpoint_asks_for_an_upgrade(tmp_path):
    train("gmp", steps=256, out=tmp_path)
    (manifest,) = tmp_path.glob("checkpoint_*/manifest.json")
    manifest.write_text(manifest.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(tse.GameError, match="Upgrade"):
        evaluate(tmp_path)


def test_a_full_disk_keeps_the_previous_checkpoint(tmp_path, monkeypatch):
    train("gmp", steps=1024, out=tmp_path)
    save = DelAC.save_to_path

    def onto_a_full_device(self, path):
        path.mkdir()
        (path / "algorithm_state.pkl").symlink_to("/dev/full")
        return save(self, path)

    monkeypatch.setattr(DelAC, "save_to_path", onto_a_full_device)
    with pytest.raises(SetupError, match=r"No space left.*Earlier checkpoints are intact"):
        train("gmp", steps=2048, out=tmp_path, resume=True)
    assert evaluate(tmp_path).steps == 1024
    assert not list(tmp_path.glob(".partial*"))


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_inside_a_write_waits_for_the_checkpoint(stop, status, tmp_path, monkeypatch):
    write = np.lib.format.write_array

    def interrupted(*args, **kwargs):
        monkeypatch.undo()
        signal.raise_signal(stop)
        write(*args, **kwargs)

    monkeypatch.setattr(np.lib.format, "write_array", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["train", "gmp", "--out", str(tmp_path)]) == status
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert evaluate(tmp_path).steps == 1024


def test_a_nan_reward_stops_the_run_and_keeps_the_checkpoint(tmp_path):
    class Breaks(outside.HandWritten):
        paid = 0

        def pay(self, actions):
            self.paid += 1
            return dict.fromkeys(actions, np.nan) if self.paid > 100 else super().pay(actions)

    with pytest.raises(TrainingError, match="'left' a NaN"):
        train(Breaks, out=tmp_path)
    assert evaluate(tmp_path).steps == 1024


def test_a_uri_works_as_the_output(tmp_path):
    uri = (tmp_path / "run").as_uri()
    train("gmp", steps=2048, out=uri, checkpoint_every=1024)
    result = train("gmp", steps=5120, out=uri, checkpoint_every=1024, resume=True)
    assert evaluate(uri).regret == evaluate(tmp_path / "run").regret == result.regret
    assert len(list((tmp_path / "run").glob("checkpoint_*"))) == 3


def test_odd_team_names_stay_out_of_paths(tmp_path):
    game = tse.TeamGame((2, 2), (2, 2), tse.gmp().payoffs, ["../$x^$", "critic"])
    result = train(game, steps=256, out=tmp_path / "run")
    assert "team_regret/../$x^$" in result.history[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_policy_acts_without_ray_torch_or_pickle(tmp_path):
    result = train("smart_grid", steps=1024, out=tmp_path / "run")
    shutil.copy(tmp_path / "run" / "policy.npz", tmp_path)
    code = """
import sys, team_symmetric_envs as tse
policy, env = tse.load_policy(sys.argv[1]), tse.parallel_env("smart_grid")
env.step(policy.act(*env.reset()))
assert not {"ray", "torch"} & set(sys.modules)
print(tse.policy_regret(env, policy).max())
"""
    assert float(python(code, tmp_path / "policy.npz").stdout) == pytest.approx(
        result.regret, abs=1e-5
    )
    np.savez(tmp_path / "policy.npz", header=np.array({"needs": "pickle"}))
    with pytest.raises(tse.GameError, match="not a policy file"):
        tse.load_policy(tmp_path)


def test_train_leaves_the_process_as_it_found_it():
    def snapshot():
        generators = (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
        )
        flags = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.deterministic
        return (
            generators,
            flags,
            torch.get_num_threads(),
            torch.tensor(1e-40).item(),
            dict(os.environ),
        )

    torch.use_deterministic_algorithms(False)
    torch.backends.cudnn.deterministic = False
    torch.set_flush_denormal(True)
    try:
        before = snapshot()
        train("gmp", steps=256, seed=41)
        assert snapshot() == before
    finally:
        torch.set_flush_denormal(False)


def test_a_run_on_the_cpu_never_starts_cuda(monkeypatch):
    """As on a machine whose card has a driver too old for torch."""
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda.random, "_lazy_init", lambda: pytest.fail("CUDA was started"))
    assert train("gmp", steps=256).steps == 256


def test_a_tensorboard_that_has_the_events_open_sees_each_later_step_once(tmp_path):
    def new_steps():
        return [event.step for event in loader.Load() if event.summary.value]

    train("gmp", steps=1024, out=tmp_path)
    (file,) = tmp_path.glob("*tfevents*")
    loader = LegacyEventFileLoader(str(file))
    assert new_steps() == [0, 1024]
    with file.open("ab") as torn:
        torn.write(b"\x50" + bytes(20))
    train("gmp", steps=3072, out=tmp_path, resume=True)
    assert new_steps() == [2048, 3072]


def test_a_file_half_written_inside_a_half_written_checkpoint_is_cleared(tmp_path):
    train("gmp", steps=256, out=tmp_path)
    for folder in (".partial-checkpoint_1", "trials"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / ".partial-file").touch()
    train("gmp", steps=256, out=tmp_path, resume=True)
    assert not list(tmp_path.rglob(".partial*")) and (tmp_path / "trials").is_dir()
