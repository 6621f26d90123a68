"""The few things that tests of behaviour need, and that have no public name."""

from rllib_delac import ALGORITHMS
from rllib_delac.cli.main import main as delac
from rllib_delac.study.plan import make_plan
from rllib_delac.study.spec import read_study
from rllib_delac.study.trial import run_trial
from team_symmetric_envs.cli.main import main as team_games

__all__ = ["config_for", "delac", "learner_of", "planned", "run_trial", "sampled", "team_games"]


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
