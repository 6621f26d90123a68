"""Faults that no input brings about. Each reaches into the packages, through `monkeypatch`."""

import numba
from scipy.optimize import milp

EQUILIBRIA = "team_symmetric_envs.equilibria"


def stop_paths(monkeypatch):
    """Only one run of Newton's method from uniform play is left, for a one-shot game."""
    monkeypatch.setattr(f"{EQUILIBRIA}.engine.RESTARTS", 0)
    monkeypatch.setattr(f"{EQUILIBRIA}.engine.MAX_STEPS", 0)


def stop_value_iteration(monkeypatch):
    monkeypatch.setattr(f"{EQUILIBRIA}.stochastic.ROUNDS", 0)
    monkeypatch.setattr(f"{EQUILIBRIA}.stochastic.MAX_STEPS", 1)


def replace_sampled_methods(monkeypatch, method, names=("extragradient", "newton")):
    """`method(profile, draws)` stands in for these, when a scenario has no table."""
    for name in names:
        monkeypatch.setattr(
            f"{EQUILIBRIA}.sampled.solver.{name}",
            lambda field, profile, iterations, draws, **_: method(profile, draws),
        )


def limit_moves(monkeypatch, most):
    """The real limit takes gigabytes to reach."""
    monkeypatch.setattr(f"{EQUILIBRIA}.sampled.problems.MAX_MOVES", most)


def fail_linear_programs(monkeypatch):
    def at_once(*arguments, options, **more):
        return milp(*arguments, options=options | {"time_limit": 0}, **more)

    monkeypatch.setattr("rllib_delac.algorithms.ffq.milp", at_once)


def fail_compiling(monkeypatch):
    def broken(*arguments):
        raise numba.TypingError("no")

    monkeypatch.setattr("rllib_delac.fast.compiled.adam", broken)


def show_every_bar(monkeypatch):
    """As if each part of a run were slow enough to get its own line of progress."""
    monkeypatch.setattr("rllib_delac.progress._SECONDS_TO_A_PARTS_LINE", 0)


class Killed(BaseException):
    pass


def kill_after_uploads(monkeypatch, writes):
    """Like a dead process, a run uploads nothing more. Gives the list of uploads."""
    from rllib_delac.runs.storage import Mirror

    upload, done = Mirror._upload, []

    def counted(self, file):
        if len(done) >= writes:
            raise Killed
        upload(self, file)
        done.append(file.name)

    monkeypatch.setattr(Mirror, "_upload", counted)
    return done


def forbid_exact_own_state_regret(monkeypatch):
    """As if the teams were too large for it."""
    monkeypatch.setattr(f"{EQUILIBRIA}.own_states.measures.MAX_WORK", 0)
