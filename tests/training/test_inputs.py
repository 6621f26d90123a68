"""Images, and the size limit of a batch."""

from functools import partial

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import SetupError, train
from tests import changing_envs as changing
from tests.hidden_games import Pictured, episode_regret
from tests.processes import python


def test_a_policy_for_pictures_runs_without_torch(tmp_path, local_ray):
    policy = train(changing.Lamp, steps=256, out=tmp_path).policy
    assert policy.networks[0].layers[:2] == ["Normaliser", "ImageEncoder"]
    code = """
import sys
import numpy as np
import team_symmetric_envs as tse
print(tse.load_policy(sys.argv[1])(np.full((20, 12, 3), 121), "crew_0")[0])
assert "torch" not in sys.modules
"""
    expected = policy(np.full((20, 12, 3), 121), "crew_0")[0]
    assert float(python(code, tmp_path).stdout) == pytest.approx(expected)


def test_a_game_whose_states_are_a_few_pictures_is_solved_as_a_game():
    game = tse.random_stochastic(game_seed=2)
    make = partial(Pictured, game, max_cycles=10)
    policy, env = train(make, steps=8192, settings={"estimate_budget": 0}).policy, make()
    pictures = [env.picture(state) for state in range(game.num_states)]
    learned = [np.array([policy(x, team[0]) for x in pictures]) for team in env.teams.values()]
    uniform = episode_regret(game, [np.full(x.shape, 0.5) for x in learned], 10).max()
    assert episode_regret(game, learned, 10).max() < 0.2 * uniform


def test_pictures_that_seldom_repeat_get_the_pooled_critic():
    result = train(partial(Pictured, "random_stochastic", noise=9), steps=8)
    assert result.settings["critic"] == "pooled"


def test_a_batch_past_the_size_limit_is_refused():
    with pytest.raises(SetupError, match="size limit"):
        train(changing.Lamp, settings={"train_batch_size": 2**20})
