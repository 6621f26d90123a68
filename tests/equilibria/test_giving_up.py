"""What happens when the solver's methods are made to fail."""

import pytest

import team_symmetric_envs as tse
from rllib_delac import DelACLearner, train
from tests import faults


def test_failure_raises_with_the_best_profile(monkeypatch):
    faults.stop_paths(monkeypatch)
    errors = []
    for game in (tse.random_general_sum((4, 4), 3, seed) for seed in range(30)):
        try:
            assert tse.regret(game, tse.solve(game).strategies).max() <= 1e-8
        except tse.SolveError as error:
            errors.append(error)
            assert error.regret == pytest.approx(tse.regret(game, error.strategies).max())
    assert errors


def test_value_iteration_takes_over_from_a_long_path(monkeypatch):
    game = tse.random_stochastic(num_states=100, discount=0.99)
    found = tse.solve(game)
    assert found.method == "value iteration"
    assert (tse.regret(game, found.strategies) <= 1e-9 * game.spread).all()
    faults.stop_value_iteration(monkeypatch)
    with pytest.raises(tse.SolveError, match="best profile"):
        tse.solve(game)


class FirstFails(DelACLearner):
    def build(self):
        super().build()
        solve = self.critic.concept

        def first_fails(*game):
            found = solve(*game)
            found.values[0], found.solved[0] = 1e30, False
            return found

        self.critic.concept = first_fails


def test_an_unsolved_stage_game_is_counted_logged_and_skipped(caplog):
    result = train("random_stochastic", steps=2048, settings={"learner_class": FirstFails})
    assert result.history[-1]["unsolved_stage_games"] == 8  # Two solves in each of four updates.
    assert result.history[-1]["critic_error"] < 10
    assert "could not be solved" in caplog.text
