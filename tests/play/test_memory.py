"""Policies and responses that remember, in play."""

from functools import partial

import numpy as np
import pytest

from rllib_delac import cross_play, exploit, train
from tests.inside import delac
from tests.remembering_envs import HASTY, Cue

pytestmark = pytest.mark.usefixtures("local_ray")
SHARED_CUE = partial(Cue, lag=2, shared=True)
QUICK = {"estimate_budget": 0, "scoring_steps": 8}


def uniform(observation, agent):
    return [0.5, 0.5]


class Scripted:
    """A user's own recurrent policy. It names the cue with probability `right`."""

    recurrent = True

    def __init__(self, right):
        self.right = right

    def __call__(self, observation, agent):
        if observation[:2].any():
            self.cue = observation[:2]
        return np.where(self.cue, self.right, 1 - self.right)

    def start(self):
        return Scripted(self.right)


@pytest.fixture(scope="module")
def trained(local_ray):
    return train(
        SHARED_CUE, "qmix", 1024, settings=HASTY | {"target_network_update_freq": 64}
    ).policy


def test_cross_play_carries_each_agents_own_memory_at_any_size(trained):
    env = partial(Cue, lag=2, possible_agents=[f"crew_{k}" for k in range(9)])
    table = cross_play(env, {"trained": trained, "own": Scripted(0.8)}, 100)
    assert table.returns.ravel() == pytest.approx([1, 0.8], abs=0.05)


def test_exploit_finds_what_memory_gains_and_its_response_earns_it():
    found = exploit(SHARED_CUE, uniform, 4000)
    assert (
        found.regret[0] == pytest.approx(0.25, abs=found.regret_error[0]) and found.regret[0] > 0.15
    )
    assert any("remembering" in note for note in found.notes)
    table = cross_play(SHARED_CUE, {"answer": found.responses["crew"]}, 50)
    assert table.returns.item() > 0.95
    with pytest.warns(UserWarning, match=r"start\(\)"):
        assert sum(found.responses["crew"](np.eye(3)[0], "crew_0")) == pytest.approx(1)


def test_exploit_answers_a_recurrent_policy_with_its_memory_running(trained):
    found = exploit(SHARED_CUE, trained, 600)
    assert found.regret[0] == 0 and found.responses["crew"].recurrent
    assert cross_play(SHARED_CUE, {"it": found.responses["crew"]}, 20).returns == 1


@pytest.mark.parametrize("own", [True, False])
def test_a_fixed_opponent_remembers_while_another_team_learns(own, trained):
    env = partial(Cue, lag=2, possible_agents=["crew_0", "guest_0"])
    opponents, settings = {"crew": Scripted(1) if own else trained}, QUICK | {"scoring_steps": 600}
    result = train(env, "ia2c", 8, opponents=opponents, settings=settings)
    assert result.returns["crew"] == pytest.approx(0.75, abs=0.05)
    assert cross_play(env, {"both": result.policy}, 200).returns == pytest.approx(0.75, abs=0.05)


def test_a_recurrent_run_is_filmed_and_has_no_regret_by_a_model(tmp_path, capsys):
    settings = QUICK | {"recurrent": True, "train_batch_size": 16}
    options = {"env_config": {"max_cycles": 3}, "settings": settings, "out": tmp_path}
    assert train("random_stochastic", "ia2c", 16, **options).regret is None
    gif = tmp_path / "play.gif"
    assert delac(["play", "random_stochastic", str(tmp_path), "--episodes=2", f"--gif={gif}"]) == 0
    assert gif.read_bytes().startswith(b"GIF")
    assert delac(["eval", str(tmp_path), "--param", "team_sizes=3,3"]) == 2
    assert "delac exploit" in capsys.readouterr().err
