"""The few things that tests of behaviour need, and that have no public name."""

import inspect
import sys
from importlib.metadata import entry_points
from unittest.mock import patch

from ray.cloudpickle import cloudpickle

from rllib_delac import ALGORITHMS
from rllib_delac.runtime.cluster import loopback_environment
from rllib_delac.study.plan import make_plan
from rllib_delac.study.spec import read_study
from rllib_delac.study.trial import run_trial

__all__ = ["config_for", "delac", "learner_of", "loopback_environment", "planned", "rules_of"]
__all__ += ["quicken_pickling", "run_trial", "sampled", "team_games", "without_luck"]


def _command(name):
    (script,) = entry_points(group="console_scripts", name=name)

    def run(arguments):
        with patch.object(sys, "argv", [name, *arguments]):
            return script.load()()

    return run


delac, team_games = _command("delac"), _command("team-games")


def config_for(source, algo="delac", steps=1024, seed=0, preset=None, params=None, **settings):
    """The config that `train` would build."""
    span = {"schedule_steps": steps, "min_sample_timesteps_per_iteration": min(1024, steps)}
    config = ALGORITHMS[algo]().preset(preset).settings(span | settings).debugging(seed=seed)
    return config.environment(source, env_config=dict(params or {}))


def learner_of(algorithm):
    (reply,) = algorithm.learner_group.foreach_learner(lambda learner: learner)
    return reply.get()


def sampled(algorithm):
    """A fresh batch with all teams in it, as a Critic's `observe` would get it."""
    return algorithm._sample()


def planned(file):
    """A study file's trials. Nothing runs."""
    return make_plan(read_study(file), file).trials


def rules_of(scenario):
    """A scenario in the form that the factored critic's stage games have."""
    return scenario._rules


def without_luck(games):
    """The flow critic's stage games, as if the teams were endless."""
    games._sizes = float("inf") * games._sizes
    return games


def quicken_pickling():
    """Each checkpoint pickles a test's env, and searches all modules for each of its methods."""
    find, found = cloudpickle._find_imported_submodules, {}

    def submodules(code, values):
        modules = tuple(filter(inspect.ismodule, values))
        if (key := (code, modules, len(sys.modules))) not in found:
            found[key] = find(code, modules)
        return found[key]

    cloudpickle._find_imported_submodules = submodules
