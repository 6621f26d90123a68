"""Getting a batch from the EnvRunners, of either kind, here or on other nodes."""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ray.rllib.core import COMPONENT_RL_MODULE
from ray.rllib.utils import metrics as keys

from rllib_delac.data.transitions import Transitions, concatenate
from rllib_delac.errors import TrainingError
from rllib_delac.rllib.array_runner import ArrayEnvRunner
from rllib_delac.rllib.options import episode_events
from rllib_delac.rllib.stock_runner import stock_transitions
from rllib_delac.runtime import private_api
from rllib_delac.sampling.exploration import Exploration

_MAX_EMPTY_SAMPLES = 10
# The Algorithm counts these itself, to end an iteration.
_COUNTERS = (keys.NUM_ENV_STEPS_SAMPLED_LIFETIME, keys.NUM_AGENT_STEPS_SAMPLED_LIFETIME)


class Reply(NamedTuple):
    batch: Transitions
    episodes: np.ndarray  # Those that ended: each team's return, then the length.
    logged: dict[str, Any]  # By episode callbacks.


def collect(algorithm: Any) -> tuple[Transitions, np.ndarray]:
    """A batch, and the episodes that ended in it."""
    config, steps = algorithm.config, algorithm.steps_sampled
    size, exploration = config.total_train_batch_size, config.exploration_at(steps)
    if config.num_env_runners == 0:
        replies = [_reply(size, exploration, steps, None, algorithm.env_runner)]
        batch, episodes, _ = replies[0]
    else:
        replies = _remote_replies(algorithm, size, exploration)
        batch = concatenate([reply.batch for reply in replies])
        episodes = np.concatenate([reply.episodes for reply in replies])
    if logged := [reply.logged for reply in replies if reply.logged]:
        algorithm.metrics.aggregate(logged, key=keys.ENV_RUNNER_RESULTS)
    for name, rewards in zip(config.env_info.roster.team_names, batch.rewards):
        if not np.isfinite(rewards).all():
            raise TrainingError(
                f"The env paid team {name!r} a NaN or infinite reward after {steps:,} steps. "
                "Every reward must be a finite number."
            )
    return batch, episodes


def make_room(runner: Any) -> None:
    """End the local runner's episode, so that another copy of its env can play."""
    if isinstance(runner, ArrayEnvRunner):
        runner.stop()
    else:
        private_api.restart_episodes(runner)


def _remote_replies(algorithm: Any, size: int, exploration: Exploration) -> list[Reply]:
    """Weights travel with the request, so a replaced runner is never out of date."""
    group, weights = algorithm.env_runner_group, algorithm.env_runner.module.get_state()
    for _ in range(_MAX_EMPTY_SAMPLES):
        share = -(-size // max(1, group.num_healthy_remote_workers()))
        request = partial(_reply, share, exploration, algorithm.steps_sampled, weights)
        timeout = algorithm.config.sample_timeout_s
        replies = group.foreach_env_runner(request, local_env_runner=False, timeout_seconds=timeout)
        if replies:
            return replies
        private_api.replace_dead_runners(algorithm)
    raise TrainingError(
        f"No EnvRunner answered in {_MAX_EMPTY_SAMPLES} tries. Run with num_env_runners=0 to "
        "see whether the env raises an error, or raise sample_timeout_s if it is slow."
    )


def _reply(count: int, exploration: Exploration, steps: int, weights: Any, runner: Any) -> Reply:
    if weights is not None:
        runner.set_state({COMPONENT_RL_MODULE: weights})
    if isinstance(runner, ArrayEnvRunner):
        return Reply(runner.transitions(count, exploration, steps), runner.episodes, {})
    watched = episode_events(runner.config)
    with nullcontext() if watched else private_api.episodes_as_lists(runner):
        batch, episodes = stock_transitions(runner, count, exploration, steps)
    logged = runner.get_metrics()  # The runner keeps every finished episode until this is called.
    wanted = logged.keys() - _COUNTERS if watched else ()
    return Reply(batch, episodes, {key: logged[key] for key in wanted})
