"""The RLlib Algorithm that all ten extend: sample, update, score."""

from __future__ import annotations

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.core import COMPONENT_LEARNER, COMPONENT_LEARNER_GROUP, COMPONENT_RL_MODULE
from ray.rllib.core.rl_module.rl_module import RLModule
from ray.rllib.utils import metrics as keys
from ray.rllib.utils.metrics.metrics_logger import MetricsLogger

from rllib_delac.algorithms.base.config import TeamConfig
from rllib_delac.errors import TrainingError
from rllib_delac.evaluation.estimator import Estimator
from rllib_delac.evaluation.own_states import scorer_for
from rllib_delac.runtime import private_api
from rllib_delac.runtime.cluster import require_resources, start_ray
from rllib_delac.sampling.array_runner import ArrayEnvRunner
from rllib_delac.sampling.exploration import Exploration
from rllib_delac.sampling.players import FunctionPlayer, line_up
from rllib_delac.sampling.stock_runner import stock_transitions
from rllib_delac.sampling.transitions import Transitions, concatenate
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.trained import Policy, TeamPolicy

logger = logging.getLogger(__name__)

CHECKPOINT_VERSION = 2
# Metrics that add up over an iteration. The others are means.
_SUMS = ("equilibrium_switches", "unsolved_stage_games", "solver_seconds")
_MAX_EMPTY_SAMPLES = 10
_LAYOUT, _FROZEN = "team_env_layout", "team_frozen"


class TeamAlgorithm(private_api.TemporaryLogdir, Algorithm):
    CONFIG: ClassVar[type[TeamConfig]]
    final_step: int | None = None  # Where the run ends, if not with its schedule.

    def __init__(self, config: Any = None, env: Any = None, **kwargs: Any) -> None:
        config = self._bind(config, env)
        start_ray()
        runner = {"CPU": config.num_cpus_per_env_runner, "GPU": config.num_gpus_per_env_runner}
        gpus, cpus = config.num_gpus_per_learner, config.num_cpus_per_learner
        learner = {"CPU": int(not gpus) if cpus == "auto" else cpus, "GPU": gpus}
        bundles = [runner | config.custom_resources_per_env_runner] * config.num_env_runners
        bundles += [learner] * config.num_learners or [{"GPU": gpus}]
        require_resources(bundles, "the EnvRunners and the Learner")
        super().__init__(config=config, **kwargs)

    @classmethod
    def get_default_config(cls) -> TeamConfig:
        return cls.CONFIG()

    @classmethod
    def _bind(cls, config: Any, env: Any = None) -> TeamConfig:
        if not isinstance(config, cls.CONFIG):
            values = config.to_dict() if hasattr(config, "to_dict") else config or {}
            saved = "class" in values
            config = (
                cls.CONFIG.from_state(values) if saved else cls.CONFIG().update_from_dict(values)
            )
        return (config if env is None else config.copy(False).environment(env)).bound()

    def setup(self, config: Any) -> None:
        with _small_tensors(), warnings.catch_warnings():
            # RLlib's stock runner registers its env with Gymnasium again on every build.
            warnings.filterwarnings("ignore", ".*Overriding environment rllib-multi-agent-env")
            super().setup(config)
        self.steps_sampled = 0
        self.scorer, self.estimator = scorer_for(self.config.env_info), Estimator()
        self._learning_modules = self.config.learner_info.module_ids
        learner = private_api.local_learner(self)
        self._shares_modules = learner is not None
        if self._shares_modules:
            # The local runner acts with the Learner's own modules, so no weights are copied.
            for module in self.config.env_info.module_ids:
                self.env_runner.module.add_module(module, learner.module[module], override=True)

    def reset_config(self, new_config: Any) -> bool:
        """Start afresh in this process, which lets Tune reuse actors."""
        self.cleanup()
        self.config = self._bind(new_config)
        self.config.validate()
        self.config.freeze()
        self.metrics = MetricsLogger(root=True, stats_cls_lookup=self.config.stats_cls_lookup)
        self.setup(self.config)
        return True

    def training_step(self) -> None:
        batch = self._sample()
        results = self.learner_group.update(
            batch=batch.of_teams(self.config.env_info.learning).to_batch(self._learning_modules),
            timesteps={keys.NUM_ENV_STEPS_SAMPLED_LIFETIME: self.steps_sampled},
            return_state=not self._shares_modules,
        )[0]
        if not self._shares_modules:
            self.env_runner.module.set_state(results["weights"])
        self.steps_sampled += len(batch)
        self._learned.append(results["metrics"])
        self._returns.append(batch.returns[batch.done])
        sampled = (keys.ENV_RUNNER_RESULTS, keys.NUM_ENV_STEPS_SAMPLED_LIFETIME)
        self.metrics.log_value(sampled, len(batch), reduce="lifetime_sum")

    def step(self) -> dict[str, Any]:
        self._learned: list[dict[tuple[str, ...], float]] = []
        self._returns: list[np.ndarray] = []
        before = self.steps_sampled
        with _small_tensors():
            result = super().step()
        result[keys.NUM_ENV_STEPS_SAMPLED_LIFETIME] = self.steps_sampled
        returns = np.concatenate(self._returns)
        self.estimator.episodes += len(returns)
        result["equilibrium"] = self._scores(before)
        for module, name in dict.fromkeys(key for update in self._learned for key in update):
            logged = [update[module, name] for update in self._learned if (module, name) in update]
            value = sum(logged) / (1 if name in _SUMS else len(logged))
            result.setdefault(keys.LEARNER_RESULTS, {}).setdefault(module, {})[name] = value
        if len(returns):
            means, runners = returns.mean(axis=0), result[keys.ENV_RUNNER_RESULTS]
            runners["team_return_mean"] = self.scorer.by_team(means)
            runners[keys.EPISODE_RETURN_MEAN] = float(means @ self.scorer.roster.team_sizes)
        return result

    def _scores(self, before: int) -> dict[str, Any]:
        """After an iteration that began at step `before`. With no model, they come from play."""
        config, steps, networks = self.config, self.steps_sampled, self.networks()
        end = self.final_step or config.schedule_steps
        final, info = before < end <= steps, config.env_info
        if scores := self.scorer.follow(networks, steps, final):
            return scores
        if budget := self.estimator.steps_due(steps, end, config.estimate_budget, final):
            players, seed = line_up(info, networks), config.stream_seed or 0
            self.estimator.measure(info, players, steps, budget, seed)
        return self.estimator.scores

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Scores, and mean returns from episodes played without exploration."""
        networks = self.networks()
        returns = self.scorer.by_team(self.scorer.play(networks, self.config.longest_episode))
        return {"equilibrium": self.scorer.score(networks), "team_return_mean": returns}

    def networks(self) -> list[Network]:
        modules, fixed = enumerate(self.config.env_info.module_ids), self.scorer.opponents
        return [fixed.get(team) or self.env_runner.module[m].network() for team, m in modules]

    def strategies(self) -> tuple[np.ndarray, ...]:
        """The policy in every state of the exact model, or else at the first observation."""
        return self.scorer.strategies(self.networks())

    def export_policy(self) -> Policy:
        """A copy of the policy that acts without Ray or torch. Its `save` writes no pickle."""
        info, teams = self.config.env_info, []
        for i, network in enumerate(self.networks()):
            name, actions = info.roster.team_names[i], info.roster.num_actions[i]
            first, recipe = info.first_actions[i], info.recipes[i]
            part = TeamPolicy(name, info.agents[i], actions, first, recipe, network.copy())
            player = (info.opponents or {}).get(i)
            if isinstance(player, FunctionPlayer) and not (info.batched and self.scorer.has_model):
                part = replace(part, partial=True, function=player.function)
            teams.append(part)
        return Policy(teams)

    def get_metadata(self) -> dict[str, Any]:
        info = self.config.env_info
        own = {"team_checkpoint_version": CHECKPOINT_VERSION, _LAYOUT: info.layout}
        return super().get_metadata() | own | {_FROZEN: list(info.frozen)}

    def restore_from_path(self, path: Any, *args: Any, **kwargs: Any) -> None:
        """A checkpoint with an older layout needs its own networks, so they are built anew."""
        file, info = Path(path) / self.METADATA_FILE_NAME, self.config.env_info
        if not kwargs.get("component") and file.is_file():
            stored = json.loads(file.read_bytes())
            check_version(
                stored.get("team_checkpoint_version", 1), CHECKPOINT_VERSION, "checkpoint"
            )
            layout = stored.get(_LAYOUT, 1)
            if layout < info.layout and (info.levels or not info.batched):
                self.reset_config(self.config.copy(False).update_from_dict({"env_layout": layout}))
            if stored.get(_FROZEN, []) != list(info.frozen):
                self._restore_teams(Path(path))
                return
        super().restore_from_path(path, *args, **kwargs)

    def _restore_teams(self, checkpoint: Path) -> None:
        logger.warning(
            "Other teams learned in the checkpoint's run, so its central critics and replay are "
            "of another game. Only the teams' own modules are restored, and no step count."
        )
        folder = checkpoint / COMPONENT_LEARNER_GROUP / COMPONENT_LEARNER / COMPONENT_RL_MODULE
        states = {
            name: self.env_runner.module[name].fitting(
                RLModule.from_checkpoint(folder / name).get_state()
            )
            for name in self.config.env_info.module_ids
        }
        self.learner_group.set_weights(states)
        self.env_runner.module.set_state(states)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        own: dict[str, Any] = {"version": CHECKPOINT_VERSION, "steps": self.steps_sampled}
        own |= {"scores": self.scorer.latest, "estimator": vars(self.estimator).copy()}
        return {**super().get_state(*args, **kwargs), "team_algorithm": own}

    def set_state(self, state: dict[str, Any]) -> None:
        if own := state.get("team_algorithm"):
            check_version(own["version"], CHECKPOINT_VERSION, "checkpoint")
            self.steps_sampled, self.scorer.latest = own["steps"], own.get("scores", {})
            self.estimator = Estimator(**own.get("estimator", {}))
        super().set_state(state)

    def _sample(self) -> Transitions:
        size, steps = self.config.total_train_batch_size, self.steps_sampled
        exploration = self.config.exploration_at(steps)
        if self.config.num_env_runners == 0:
            batch = _transitions(size, exploration, steps, None, self.env_runner)
        else:
            batch = self._sample_remotely(size, exploration)
        for name, rewards in zip(self.config.env_info.roster.team_names, batch.rewards):
            if not np.isfinite(rewards).all():
                raise TrainingError(
                    f"The env paid team {name!r} a NaN or infinite reward after {steps:,} steps. "
                    "Every reward must be a finite number."
                )
        return batch

    def _sample_remotely(self, size: int, exploration: Exploration) -> Transitions:
        """Weights travel with the request, so a replaced runner is never out of date."""
        group, weights = self.env_runner_group, self.env_runner.module.get_state()
        for _ in range(_MAX_EMPTY_SAMPLES):
            share = -(-size // max(1, group.num_healthy_remote_workers()))
            request = partial(_transitions, share, exploration, self.steps_sampled, weights)
            timeout = self.config.sample_timeout_s
            replies = group.foreach_env_runner(
                request, local_env_runner=False, timeout_seconds=timeout
            )
            if replies:
                return concatenate(replies)
            self.restore_env_runners(group)
        raise TrainingError(
            f"No EnvRunner answered in {_MAX_EMPTY_SAMPLES} tries. Run with num_env_runners=0 to "
            "see whether the env raises an error, or raise sample_timeout_s if it is slow."
        )


def _transitions(
    count: int, exploration: Exploration, steps: int, weights: Any, runner: Any
) -> Transitions:
    if weights is not None:
        runner.set_state({COMPONENT_RL_MODULE: weights})
    if isinstance(runner, ArrayEnvRunner):
        return runner.transitions(count, exploration, steps)
    return stock_transitions(runner, count, exploration, steps)


@contextmanager
def _small_tensors() -> Iterator[None]:
    """Threads only slow networks this small, and their number would change the results.

    Adam's moments also decay into denormal floats, which processors handle very slowly.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
