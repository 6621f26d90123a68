"""A curve holds a figure only at the step where it was measured."""

import pytest

from rllib_delac import train
from tests.inside import planned, run_trial
from tests.own_scenarios import Duel

pytestmark = pytest.mark.usefixtures("local_ray")


def outcome(games, folder):
    (file := folder / "study.yaml").write_text(f"steps: 3072\nalgorithms: [ia2c]\ngames: [{games}]")
    return run_trial(*planned(file))


def test_a_large_scenarios_curve_has_the_runs_scores_once_each(tmp_path):
    history = train(Duel, "ia2c", 3072, env_config={"team_sizes": (1000, 1000)}).history
    scores = {row["scored_at"]: row["regret"] for row in history}
    games = "{source: 'tests.own_scenarios:Duel', params: {team_sizes: [1000, 1000]}}"
    found = outcome(games, tmp_path)
    assert list(zip(found["curve"]["steps"], found["curve"]["regret"])) == list(scores.items())
    assert len(found["curve_seconds"]) == len(scores) < len(history)


def test_an_estimate_is_not_repeated_beside_later_returns(tmp_path):
    games = "{source: 'tests.hidden_games:Hidden', params: {source: random_general_sum}}"
    curve = outcome(games, tmp_path)["curve"]
    assert curve["steps"] == [0, 1024, 2048, 3072]
    assert [x is not None for x in curve["regret_estimate"]] == [False, True, False, True]


def test_a_curve_of_returns_shows_the_policy_that_the_tables_do(tmp_path):
    """Every action is exploration here, while the greedy policy always earns one payoff."""
    (file := tmp_path / "study.yaml").write_text(
        "steps: 2048\nalgorithms: [{algo: iql, settings: {epsilon: 1, epsilon_start: 1}}]\n"
        "games: [{source: 'tests.hidden_games:Hidden', params: {source: random_general_sum}}]"
    )
    found = run_trial(*planned(file))
    first, middle, last = found["curve"]["return/team0"]
    assert (first, last) == (found["untrained_return/team0"], found["return/team0"])
    assert middle == round(middle) and found["cpu_seconds"] > 0
