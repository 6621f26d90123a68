"""Responses that need a network, own rewards, the self-test, and OpenSpiel as the judge."""

import json
import math

import numpy as np
import pyspiel
import pytest
from gymnasium import spaces

import team_symmetric_envs as tse
from rllib_delac import cross_play, exploit, train
from tests import small_envs as small
from tests.benchmarks.responses import exact_gains
from tests.contact_envs import Berries, Wasps
from tests.inside import delac

pytestmark = pytest.mark.usefixtures("local_ray")
TINY = {"train_batch_size": 64, "scoring_steps": 32}


def always(*probs):
    return lambda observation, agent: probs


class PublicGoods(small.Small):
    """Giving costs an agent 5, and pays each of the four 2.5."""

    possible_agents = [f"crew_{k}" for k in range(4)]

    def see(self):
        return [0] * 4

    def step(self, actions):
        seen, _, *rest = super().step(actions)
        return seen, {a: 2.5 * sum(actions.values()) - 5 * actions[a] for a in actions}, *rest


class Lock(small.Small):
    """It pays 1 only if some agent plays action 1 at every step."""

    sees, does, length = spaces.Box(0, 10, (2,)), spaces.Discrete(4), 10

    def see(self):
        self.right = self.right if self.time else np.ones(2, bool)
        return [np.float32([self.time, right]) for right in self.right]

    def pay(self, actions):
        self.right = self.right & (np.array(actions) == 1)
        return float(self.time == self.length and self.right.any())


class Walk(small.Small):
    """Agents walk on a line, and are paid at the end alone, for being near a random goal."""

    sees, length = spaces.Box(-9, 9, (2,)), 4

    def see(self):
        if not self.time:
            self.at, self.goals = np.zeros(2), self.rng.uniform(-4, 4, 2)
        return np.float32(np.column_stack([self.at, self.goals]))

    def pay(self, actions):
        self.at += 2 * np.array(actions) - 1
        return -float(abs(self.at - self.goals).sum()) * (self.time == self.length)


def toward_the_goal(observation, agent):
    return np.eye(2)[int(observation[1] > observation[0])]


@pytest.mark.parametrize(("giving", "alone", "together"), [(1, 2.5, 0), (0, 0, 5)])
def test_regret_is_in_an_agents_own_reward(giving, alone, together):
    found = exploit(PublicGoods, always(1 - giving, giving), 2000)
    assert found.regret == pytest.approx([alone], abs=0.05)
    assert found.joint_regret == pytest.approx([together], abs=0.1)
    assert any("own rewards" in note and "sum of theirs" in note for note in found.notes)


def test_rewards_are_pooled_only_when_asked():
    found = exploit(PublicGoods, always(1, 0), 2000, rewards="mean")
    assert found.regret == pytest.approx([1.25], abs=0.05)
    assert not any("own rewards" in note for note in found.notes)


@pytest.mark.parametrize("algo", ["mappo", "qmix", "ippo"])
def test_a_run_says_when_it_pools_and_estimates_own_regret(algo, caplog):
    result = train(PublicGoods, algo, 64, settings=TINY | {"estimate_budget": 32})
    assert ("pools each team's rewards" in caplog.text) == (algo != "ippo")
    giving = result.policy(0, "crew_0")[1]
    assert result.history[-1]["measured_regret"] == pytest.approx(2.5 * giving, abs=0.3)


def test_a_network_learns_a_late_reward_and_is_a_policy():
    scripted, even = toward_the_goal, always(0.5, 0.5)

    def first_agent_plays(policy):
        return lambda seen, agent: (policy if agent == "crew_0" else even)(seen, agent)

    found = exploit(Walk, even, 8000)
    entrants = {"even": even, "scripted": first_agent_plays(scripted)}
    entrants["learned"] = first_agent_plays(found.responses["crew"])
    before, best, learned = cross_play(Walk, entrants, 400).returns[:, 0]
    assert learned - before > 0.85 * (best - before)
    assert found.regret[0] == pytest.approx(best - before, abs=2 * found.regret_error[0])
    assert set(found.responses["crew"](np.float32([0, 3]), "crew_0")) == {0, 1}


class Drift(small.Small):
    """Pushes change an agent's speed. It is paid for being near a random goal, with much noise."""

    sees, does, length = spaces.Box(-99, 99, (2,)), spaces.Discrete(3), 20

    def see(self):
        if not self.time:
            self.gaps, self.speeds = self.rng.uniform(-2, 2, 2), np.zeros(2)
        return np.float32(np.column_stack([self.gaps, self.speeds]))

    def pay(self, actions):
        self.gaps -= self.speeds
        self.speeds = 0.7 * self.speeds + 0.1 * (np.array(actions) - 1)
        return float(self.rng.normal() - abs(self.gaps).sum())


def test_a_response_steers_as_well_as_a_script_under_noisy_rewards():
    even = always(*[1 / 3] * 3)

    def steer(seen, agent):
        return np.eye(3)[2 * int(seen[0] > 2.5 * seen[1])]

    def first_agent_plays(policy):
        return lambda seen, agent: (policy if agent == "crew_0" else even)(seen, agent)

    learned = exploit(Drift, even, 6000).responses["crew"]
    entrants = {"even": even, "scripted": steer, "learned": learned}
    entrants = {name: first_agent_plays(policy) for name, policy in entrants.items()}
    before, scripted, learned = cross_play(Drift, entrants, 100).returns[:, 0]
    assert learned - before > 0.9 * (scripted - before) > 10


def test_the_policy_stands_in_for_a_response_that_loses():
    found = exploit(Walk, toward_the_goal, 600)
    seen = np.float32([0, 0.1])
    assert found.regret == 0 and list(found.responses["crew"](seen, "crew_0")) == [0, 1]


def test_a_response_to_frames():
    found = exploit(lambda: small.Lamps(length=1), always(0.5, 0.5), 1200, seed=1)
    assert found.regret[0] == pytest.approx(0.25, abs=0.03 + found.regret_error[0])
    assert found.regret[0] > found.regret_error[0]


def test_a_responder_that_can_learn_wins_a_known_loss_back():
    def nearly_right(observation, agent):
        return 0.1 + 0.8 * np.eye(2)[int(observation[0] > 0)]

    found = exploit(lambda: small.Sign(length=1), nearly_right, 6000)
    assert found.won_back[0] > 0.9 and found.regret[0] == pytest.approx(0.05, abs=0.02)
    assert not any("self-test" in note for note in found.notes)


def test_a_responder_that_wins_little_back_settles_nothing():
    class Stripes(small.Sign):
        """The right action flips too often along the observation for a network to follow."""

        def pay(self, actions):
            return float(np.mean(actions == (np.sin(500 * self.seen[:, 0]) > 0)))

    def right(observation, agent):
        return np.eye(2)[int(np.sin(500 * observation[0]) > 0)]

    found = exploit(Stripes, right, 4000)
    assert found.won_back[0] < 0.75 and not found.settled[0]
    assert any("won back only" in note for note in found.notes)


def test_play_that_met_no_reward_tells_nothing(tmp_path, capsys):
    found = exploit(Lock, always(*[0.25] * 4), 1000)
    assert not found.settled[0] and any("met no reward" in note for note in found.notes)
    result = train(Lock, "ippo", 64, out=tmp_path, settings=TINY | {"estimate_budget": 16})
    assert math.isnan(result.regret_estimate) and not result.regret_estimate > 1
    assert delac(["eval", str(tmp_path)]) == 0 and "delac exploit" in capsys.readouterr().out
    assert delac(["eval", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["regret_estimate"] is None


def test_an_estimate_is_absent_where_a_gain_needs_a_search():
    result = train(Walk, "ippo", 64, settings=TINY | {"estimate_budget": 32})
    assert math.isnan(result.regret_estimate) and result.history[-1]["measured_regret"] >= 0


def test_an_estimate_stays_within_the_range_of_returns():
    for budget in (1, 8, 32):
        result = train(PublicGoods, "ippo", 64, settings=TINY | {"estimate_budget": budget})
        assert not result.regret_estimate > 10
    assert result.regret_estimate >= 0.9 * 2.5 * result.policy(0, "crew_0")[1]


def test_ctrl_c_leaves_the_run_as_it_was(tmp_path, monkeypatch):
    train(Walk, "ippo", 64, out=tmp_path, settings=TINY | {"estimate_budget": 0})

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before, steps, pay = files(), iter(range(2000)), Walk.pay

    def interrupted(env, actions):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        return pay(env, actions)

    monkeypatch.setattr(Walk, "pay", interrupted)
    assert delac(["exploit", f"{__name__}:Walk", str(tmp_path), "--steps", "8000"]) == 130
    assert files() == before


@pytest.mark.parametrize("name", ["kuhn_poker", "kuhn_poker(players=3)", "leduc_poker"])
def test_openspiel_games_get_their_exact_regret(name):
    game = pyspiel.load_game(name)
    shape = game.information_state_tensor_size(), game.num_distinct_actions()
    weights = np.random.default_rng(0).normal(size=shape)

    def policy(observation, agent):
        return (odds := np.exp(observation @ weights / 2)) / odds.sum()

    regret, error = tse.policy_regret_with_error(game, policy)
    assert regret == pytest.approx(exact_gains(game, policy), abs=1e-6) and not error.any()
    assert tse.policy_regret(tse.with_teams(game), policy) == pytest.approx(regret)


def test_a_run_and_exploit_report_openspiels_regret(tmp_path, capsys):
    game = pyspiel.load_game("kuhn_poker")
    result = train(game, "ippo", 256, out=tmp_path, settings=TINY)
    exact = exact_gains(game, result.policy)
    assert result.regret == result.regret_estimate == pytest.approx(exact.max(), abs=1e-6)
    assert result.uniform_regret == pytest.approx(13 / 24) and result.regret_error == 0
    assert delac(["eval", str(tmp_path)]) == 0 and "exact regret" in capsys.readouterr().out
    swapped = {"second": ["player_1"], "first": ["player_0"]}
    found = exploit(lambda: tse.with_teams(game, swapped), result.policy, 200)
    assert found.exact_regret == pytest.approx(exact[::-1], abs=1e-6)


def test_a_trained_policy_is_judged_with_the_masks_that_it_reads():
    game = pyspiel.load_game("leduc_poker")
    result = train(game, "ippo", 64, settings=TINY)
    assert result.regret == pytest.approx(exact_gains(game, result.policy).max(), abs=1e-6)


def test_a_game_tree_past_the_size_limit_has_no_exact_regret():
    with pytest.raises(tse.GameError, match=r"100,000 histories.*exploit"):
        tse.policy_regret(pyspiel.load_game("tic_tac_toe"), always(*[1 / 9] * 9))


def test_on_a_grid_it_learns_from_the_distances_between_coordinates():
    class Neighbours(small.Small):
        """Each agent sees three places, and should say whether the first two touch."""

        sees, length = spaces.Box(-9, 999, (3,)), 4

        def see(self):
            places = self.rng.integers(900, size=(2, 3))
            places[:, 1] = places[:, 0] + self.rng.choice([-5, -1, 1, 5], 2)
            return np.float32(places)

        def pay(self, actions):
            return float(np.sum(actions == (abs(self.seen[:, 0] - self.seen[:, 1]) == 1)))

    found = exploit(Neighbours, lambda *_: [0.5, 0.5], 5000)
    assert found.regret == pytest.approx(4 * 0.5, rel=0.25)


def test_it_finds_a_rare_reward_among_real_numbers():
    class Bell(small.Small):
        """The first of four readings is seldom high. To ring then pays 1."""

        possible_agents, sees, length = ["crew_0"], spaces.Box(0, 1, (4,)), 5

        def see(self):
            return self.rng.random((1, 4), np.float32)

        def pay(self, actions):
            return float(actions[0] * (self.seen[0, 0] > 0.85))

    found = exploit(Bell, always(0.9, 0.1), 4000)
    assert found.regret == pytest.approx(5 * 0.15 * 0.9, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("env", [Berries, Wasps])
def test_it_finds_half_a_scripts_gain_where_only_touches_pay(env):
    evenly = always(*[0.2] * 5)
    found = exploit(env, evenly, 20_000, seed=1).responses["crew"]
    before, scripted, answered = (
        cross_play(env, {"it": policy}, 600).returns.item()
        for policy in (evenly, env.witness, found)
    )
    assert answered - before > 0.5 * (scripted - before) > 0
