"""The RLlib Algorithm that all ten extend: sample, update, score."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from ray.rllib.core import ALL_MODULES
from ray.rllib.utils import metrics as keys
from ray.rllib.utils.metrics.metrics_logger import MetricsLogger
from ray.tune import Trainable

from rllib_delac.data.transitions import Transitions
from rllib_delac.evaluation.estimator import Estimator
from rllib_delac.evaluation.scorer import Scorer
from rllib_delac.evaluation.scorers import scorer_for
from rllib_delac.networks.custom import CustomActor, TorchNetwork
from rllib_delac.progress import Bar
from rllib_delac.rllib.collecting import collect, make_room
from rllib_delac.rllib.config import TeamConfig
from rllib_delac.rllib.evaluating import evaluate
from rllib_delac.rllib.reporting import Iteration, Reporter, agent_steps
from rllib_delac.rllib.saving import SavingAlgorithm
from rllib_delac.runtime import private_api
from rllib_delac.runtime.cluster import require_resources, start_ray
from rllib_delac.runtime.process import small_tensors
from rllib_delac.sampling.fitting import policy_profile
from rllib_delac.sampling.function_actors import FunctionActor
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.trained import Policy, TeamPolicy

logger = logging.getLogger(__name__)

_ALL = "all"
POOLED = (
    "%s pools each team's rewards, and learns from their mean, although %s. Regret is still in "
    "each agent's own rewards. To pool them there too, give rewards='mean' or 'sum'."
)


class TeamAlgorithm(private_api.TemporaryLogdir, SavingAlgorithm):
    CONFIG: ClassVar[type[TeamConfig]]
    final_step: int | None = None  # Where the run ends, if not with its schedule.
    bar: Bar | None = None  # The run's progress bar, if it has one.
    _described: tuple[TeamConfig, dict[str, Any]] | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "CONFIG" in vars(cls) and "ALGORITHM" not in vars(cls.CONFIG):
            cls.CONFIG.ALGORITHM = (cls,)

    def __init__(self, config: Any = None, env: Any = None, **kwargs: Any) -> None:
        config = self._bind(config, env)
        if config.num_env_runners or config.evaluation_num_env_runners or config.num_learners:
            config.env_info.source.check_travels()
        start_ray()
        runner = {"CPU": config.num_cpus_per_env_runner}
        gpus, cpus = config.num_gpus_per_learner, config.num_cpus_per_learner
        learner = {"CPU": int(not gpus) if cpus == "auto" else cpus, "GPU": gpus}
        learner |= vars(config).get("custom_resources_per_learner", {})  # Older RLlibs lack it.
        runners = config.num_env_runners + config.evaluation_num_env_runners
        bundles = [runner | config.custom_resources_per_env_runner] * runners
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

    @private_api.quick_seeding()
    def setup(self, config: Any) -> None:
        # RLlib's setup ends with a callback, which may ask for the strategies.
        self.steps_sampled, self._iteration_log = 0, Iteration()
        self.scorer, self.estimator = scorer_for(self.config.env_info), Estimator()
        self._reporter = Reporter()
        self._other_scorer: Scorer | None = None
        with small_tensors(), private_api.unpickled_config(self.config), warnings.catch_warnings():
            # RLlib's stock runner registers its env with Gymnasium again on every build.
            warnings.filterwarnings("ignore", ".*Overriding environment rllib-multi-agent-env")
            super().setup(config)
        learner = private_api.local_learner(self)
        self._shares_modules = learner is not None
        # A remote Learner's own log would never reach the user.
        (answer,) = self.learner_group.foreach_learner(lambda own: own.obstacle)
        if reason := answer.get():
            logger.warning("Updates take the plain path, by torch's autograd, since %s.", reason)
        if self.config.POOLS_REWARDS and (unequal := self.config.unequal_rewards):
            logger.warning(POOLED, self.config.title, unequal)
        if (short := self.config.short_horizon) and not self.config.derived_shown:
            logger.warning("Using gamma=%s, because %s. Raise it if rewards come late.", *short)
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
        batch, info = self._sample(), self.config.env_info
        results = self.learner_group.update(
            batch=batch.of_teams(info.learning).to_batch(info.learner_ids),
            timesteps={keys.NUM_ENV_STEPS_SAMPLED_LIFETIME: self.steps_sampled},
            return_state=not self._shares_modules,
        )[0]
        if not self._shares_modules:
            self.env_runner.module.set_state(results["weights"])
        self.steps_sampled += len(batch)
        self._iteration_log.learned.append(results["metrics"])
        self._count(batch)

    def _count(self, batch: Transitions) -> None:
        """Log the counters by which RLlib ends an iteration. Each step is trained on once."""
        config, log = self.config, partial(self.metrics.log_value, reduce="lifetime_sum")
        log((keys.ENV_RUNNER_RESULTS, keys.NUM_ENV_STEPS_SAMPLED_LIFETIME), len(batch))
        if config.count_steps_by == "agent_steps":
            steps = sum(int(own.sum()) for own in agent_steps(config.env_info.spec, batch))
            log((keys.ENV_RUNNER_RESULTS, keys.NUM_AGENT_STEPS_SAMPLED_LIFETIME, _ALL), steps)
            log((keys.LEARNER_RESULTS, keys.NUM_AGENT_STEPS_TRAINED_LIFETIME, _ALL), steps)
        elif config.min_train_timesteps_per_iteration:
            log(
                (keys.LEARNER_RESULTS, ALL_MODULES, keys.NUM_ENV_STEPS_TRAINED_LIFETIME), len(batch)
            )

    def step(self) -> dict[str, Any]:
        before, self._iteration_log = self.steps_sampled, Iteration()
        with small_tensors():
            result = super().step()
        result[keys.ENV_RUNNER_RESULTS].pop(keys.NUM_AGENT_STEPS_SAMPLED_LIFETIME, None)
        result = self._reporter.report(self.config, self.steps_sampled, self._iteration_log, result)
        return result | {"equilibrium": self._scores(before)}

    def get_auto_filled_metrics(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """RLlib would copy the whole config for every result, though it is frozen."""
        if self._described is None or self._described[0] is not self.config:
            self._described = self.config, self.config.to_dict()
        filled = Trainable.get_auto_filled_metrics(self, *args, **kwargs)
        return filled | {"config": dict(self._described[1])}

    def _scores(self, before: int) -> dict[str, Any]:
        """After an iteration that began at step `before`. With no model, they come from play."""
        config, steps, networks = self.config, self.steps_sampled, self.networks()
        end = self.final_step or config.schedule_steps
        final, info = before < end <= steps, config.env_info
        if scores := self.scorer.scores_at(networks, steps, final):
            return scores
        share, worlds = config.estimate_budget, info.spec.worlds
        if budget := self.estimator.steps_due(steps, end, share, final, worlds):
            actors, seed = policy_profile(info, networks), config.stream_seed or 0
            with self.playing("regret", budget) as bar:
                self.estimator.measure(info, actors, steps, budget, seed, bar)
        return self.estimator.scores

    @contextmanager
    def playing(self, title: str, total: int) -> Iterator[Callable[[int], None]]:
        """For play between updates. It gives a bar to tell of progress."""
        if self.config.env_info.spec.traits.one_copy:
            make_room(self.env_runner)
        if self.bar is None:
            yield lambda done: None
        else:
            with self.bar.part(f"measuring {title}", total) as bar:
                yield bar

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Scores, and returns from episodes played without exploration, on the evaluation env."""
        if (info := self.evaluation_config.env_info) is self.config.env_info:
            return evaluate(self, self.scorer)
        self._other_scorer = self._other_scorer or scorer_for(info)
        return evaluate(self, self._other_scorer)

    def networks(self, scorer: Scorer | None = None) -> list[Network]:
        modules = enumerate(self.config.env_info.module_ids)
        fixed = (scorer or self.scorer).opponents
        return [fixed.get(team) or self.env_runner.module[m].network() for team, m in modules]

    def get_module(self, *args: Any, **kwargs: Any) -> Any:
        """A team's RLModule, which is the user's own if `rl_module_spec` names a class."""
        module = super().get_module(*args, **kwargs)
        return module.custom if isinstance(module, CustomActor) else module

    def strategies(self) -> tuple[np.ndarray, ...]:
        """The policy in every state of the exact model, or else at the first observation."""
        return self.scorer.strategies(self.networks())

    def export_policy(self) -> Policy:
        """A copy of the policy that acts without Ray or torch. Its `save` writes no pickle."""
        info, teams = self.config.env_info, []
        for i, network in enumerate(self.networks()):
            own = info.spec.teams[i]
            actions = own.num_actions, own.first_action
            part = TeamPolicy(own.name, own.agents, *actions, own.observation, network.copy())
            part = replace(part, axes=own.axes, places=own.places, batched=info.spec.worlds > 0)
            part = replace(part, come_and_go=info.spec.traits.come_and_go)
            actor = (info.opponents or {}).get(i)
            function = actor.function if isinstance(actor, FunctionActor) else None
            if isinstance(part.network, TorchNetwork):
                function = Policy([part])
                part = replace(part, network=self.scorer.table_of(part.network, i))
            if function and not (info.spec.one_row and self.scorer.has_model):
                part = replace(part, partial=True, function=function)
            teams.append(part)
        return Policy(teams)

    def _sample(self) -> Transitions:
        batch, episodes = collect(self)
        self._iteration_log.add(self.config.env_info.spec, batch, episodes)
        return batch
