"""What happens when the solver's methods are made to fail."""

import pytest

import team_symmetric_envs as tse
from rllib_delac import train
from rllib_delac.critics import solutions
from team_symmetric_envs.equilibria import engine, stochastic
from team_symmetric_envs.equilibria.sampled import solver
from tests.equilibria.test_sampled import Ring


def test_failure_raises_with_the_best_profile(monkeypatch):
    # With no path steps allowed, only one run of Newton's method from uniform play is left.
    monkeypatch.setattr(engine, "RESTARTS", 0)
    monkeypatch.setattr(engine, "MAX_STEPS", 0)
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
    monkeypatch.setattr(stochastic, "ROUNDS", 0)
    monkeypatch.setattr(stochastic, "MAX_STEPS", 1)
    with pytest.raises(tse.SolveError, match="best profile"):
        tse.solve(game)


def test_giving_up_carries_the_best_profile(monkeypatch):
    monkeypatch.setattr(solver, "_methods", lambda *_: iter([("none", lambda x: x)]))
    with pytest.raises(tse.SolveError, match=r"0\.50% of the uniform") as raised:
        tse.solve(Ring())
    assert raised.value.regret == pytest.approx(
        tse.regret(Ring(), raised.value.strategies).max(), rel=0.02
    )


def test_an_unsolved_stage_game_is_counted_logged_and_skipped(monkeypatch, caplog):
    def first_fails(*arguments):
        found, solved = engine.attempt_batch(*arguments)
        found.values[0], solved[0] = 1e30, False
        return found, solved

    monkeypatch.setattr(solutions, "attempt_batch", first_fails)
    result = train("random_stochastic", steps=2048)
    assert result.history[-1]["unsolved_stage_games"] == 8  # Two solves in each of four updates.
    assert result.history[-1]["critic_error"] < 10
    assert "could not be solved" in caplog.text
