"""Each adapter plays the same episodes as the real package does in its own API."""

import numpy as np
import pytest
from gymnasium import spaces

import team_symmetric_envs as tse
from tests import small_envs
from tests.suites import SUITES

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", ["foraging", "rware"])
def test_tuples_follow_the_suite_and_its_time_limit_truncates(name):
    own, ours = SUITES[name].make().unwrapped, tse.with_teams(SUITES[name].make())
    assert ours.teams == {"agent": ["agent_0", "agent_1"]}
    expected, seen, over = own.reset(seed=3)[0], ours.reset(seed=3)[0], False
    own.action_space.seed(0)
    while not over:
        np.testing.assert_array_equal(list(seen.values()), expected)
        actions = own.action_space.sample()
        expected, paid, over, _, _ = own.step(actions)
        seen, rewards, ended, cut, _ = ours.step(dict(zip(ours.agents, actions)))
        assert list(rewards.values()) == list(paid)
    assert ours.agents == [] and all(cut.values()) and not any(ended.values())


@pytest.mark.parametrize("seed", range(5))
def test_turns_pay_what_pettingzoo_says_accrued(seed):
    own, ours = SUITES["tictactoe"].make(), tse.with_teams(SUITES["tictactoe"].make())
    rng, (_, infos) = np.random.default_rng(seed), ours.reset(seed=seed)
    own.reset(seed=seed)
    expected, totals = dict.fromkeys(own.agents, 0), dict.fromkeys(own.agents, 0)
    for agent in own.agent_iter():
        seen, accrued, ended, _, _ = own.last()
        expected[agent] += accrued
        own.step(move := None if ended else rng.choice(np.flatnonzero(seen["action_mask"])))
        if not ended:
            assert infos[agent]["active_agent"] == agent
            _, rewards, _, _, infos = ours.step({agent: move})
            totals = {player: total + rewards[player] for player, total in totals.items()}
    assert totals == expected and ours.agents == []


@pytest.mark.parametrize("name", ["kuhn", "shimmy"])
@pytest.mark.parametrize(
    ("moves", "stakes"), [((0, 0), 1), ((1, 0), 1), ((1, 1), 2), ((0, 1, 0), 1), ((0, 1, 1), 2)]
)
def test_kuhn_poker_is_played_to_its_end(name, moves, stakes):
    env = tse.with_teams(SUITES[name].make())
    env.reset(seed=1)
    for turn, move in enumerate(moves):
        _, rewards, ended, _, _ = env.step({f"player_{turn % 2}": move})
    assert sorted(rewards.values()) == [-stakes, stakes]
    assert all(ended.values()) and env.agents == []


def test_vmas_is_stepped_as_one_batch(monkeypatch):
    suite = SUITES["balance"].with_params(num_envs=4)
    env, kind, sizes = tse.vector_env(suite.make, 4), type(suite.make()), []
    step = kind.step
    monkeypatch.setattr(kind, "step", lambda self, x: sizes.append(len(x[0])) or step(self, x))
    start = env.reset(np.arange(4), rng := np.random.default_rng(0))
    counts = np.zeros((*start.obs[0].shape[:2], 10))
    counts[:, ::2, 2] = counts[:, 1::2, 7] = 1
    env.step(np.arange(4), [counts], rng)
    assert sizes == [4]


def test_rllibs_pettingzoo_wrappers_are_taken_off():
    from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv, PettingZooEnv

    env = tse.with_teams(ParallelPettingZooEnv(small_envs.Small()))
    env.reset(seed=0)
    assert env.step({"crew_0": 1, "crew_1": 1})[1] == {"crew_0": 2, "crew_1": 2}
    assert len(tse.with_teams(PettingZooEnv(SUITES["tictactoe"].make())).teams) == 2


@pytest.mark.parametrize("own", [{"game": "chess"}, {"teams": 2}, {"teams": {"red": [7]}}])
def test_an_envs_unrelated_attributes_are_not_taken_for_ours(own):
    env = tse.with_teams(small_envs.Small(**own))
    assert env.teams == {"crew": env.possible_agents} and env.game is None


def test_agents_with_other_spaces_form_another_team():
    env = small_envs.OneScore()
    env.action_space = spaces.Tuple([spaces.Discrete(2), spaces.Discrete(3)])
    assert list(tse.with_teams(env).teams.values()) == [["agent_0"], ["agent_1"]]
