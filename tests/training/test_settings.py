"""Settings are checked, and those that come from the env are shown with their reason."""

import json

import numpy as np
import pytest

from rllib_delac import ALGORITHMS, DelACConfig, IPPOConfig, SetupError, evaluate, train
from tests import changing_envs as changing
from tests.inside import delac as main
from tests.training.test_runs import same_weights

pytestmark = pytest.mark.usefixtures("local_ray")
QUIET = {"estimate_budget": 0}


@pytest.mark.filterwarnings("error:.*has no effect")
@pytest.mark.parametrize(
    ("source", "algo"), [("gmp", "delac"), ("smart_grid", "nashq"), (changing.Shifts, "qmix")]
)
def test_the_resolved_settings_are_complete_stored_and_repeat_the_run(source, algo, tmp_path):
    result = train(source, algo, 256, out=tmp_path, settings=QUIET)
    assert result.settings.keys() == ALGORITHMS[algo].SETTINGS.keys()
    assert "auto" not in result.settings.values() and result.settings["gamma"] is not None
    run = json.loads((tmp_path / "run.json").read_text())
    assert run["settings"] == result.settings == evaluate(tmp_path).settings
    assert run["given_settings"] == QUIET
    assert same_weights(train(source, algo, 256, settings=result.settings), result)


class Drifting(changing.Clocked):
    """No two observations are alike, and the episode terminates after `length` steps."""

    def __init__(self, length):
        super().__init__()
        self.length = length

    def make_space(self):
        return changing.spaces.Box(0, 1, (1,))

    def observe(self, agent):
        return self.rng.random(1, np.float32)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--param", "length=28"], "gamma=0.99, because the env has no discount"),
        (["--param", "length=100"], "gamma=0.995, because in random play, an episode terminated"),
        (["--param", "length=36", "--set", "gamma=0.5"], None),
    ],
)
def test_the_command_says_what_it_derived_and_why(options, said, capsys, tmp_path):
    command = ["train", f"{__name__}:Drifting", "--steps", "256", "--set", "estimate_budget=0"]
    assert main([*command, *options, "--out", str(tmp_path), "--json"]) == 0
    out, err = capsys.readouterr()
    assert "critic=pooled, because teammates see different things" in err
    assert said in err if said else "gamma" not in err
    derived = json.loads((tmp_path / "run.json").read_text())["derived"]
    assert ("gamma" in derived) == bool(said) and json.loads(out)["settings"]["critic"] == "pooled"


@pytest.mark.parametrize(
    ("name", "value", "rule"),
    [
        ("lr", "0.1", "a valid number"),
        ("lr", float("nan"), "a finite number"),
        ("lr", [[0, 1, 2]], "a list of the right form"),
        ("epsilon", [[0, 0.5], [9, 2]], "less than or equal to 1"),
        ("num_epochs", 2.5, "a valid integer"),
        ("num_epochs", True, "a valid integer"),
        ("standardise", 1, "a valid boolean"),
        ("hidden_layers", [], "a list of the right form"),
        ("hidden_layers", 64, "a list"),
        ("actor_betas", [0.5], "a list of the right form"),
        ("activation", "gelu", "'tanh', 'relu', 'silu' or 'elu'"),
        ("gamma", 1.5, "less than or equal to 1"),
    ],
)
def test_a_bad_value_is_named_with_its_rule(name, value, rule):
    with pytest.raises(SetupError, match=f"{name} must be {rule}"):
        DelACConfig().settings({name: value})


def test_a_gpu_for_each_runner_is_not_reserved_in_silence():
    config = IPPOConfig().environment("gmp").env_runners(num_gpus_per_env_runner=1)
    with pytest.warns(UserWarning, match="num_gpus_per_env_runner has no effect"):
        assert config.bound().num_gpus_per_env_runner == 0
