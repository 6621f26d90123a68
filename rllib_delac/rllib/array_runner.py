"""The default EnvRunner. It returns arrays, and builds no episode objects."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import ray
from ray.rllib.core import COMPONENT_RL_MODULE
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.policy.sample_batch import MultiAgentBatch
from ray.rllib.utils.checkpoints import Checkpointable
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED_LIFETIME

from rllib_delac.data.transitions import Transitions
from rllib_delac.runtime import private_api
from rllib_delac.sampling.exploration import Exploration, stream
from rllib_delac.sampling.sampler import Sampler


class ArrayEnvRunner(EnvRunner, Checkpointable):
    num_env_steps_sampled_lifetime: int

    @private_api.quick_seeding()
    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self._info = self.config.env_info
        self.module = self.config.get_multi_rl_module_spec(inference_only=True).build()

    @cached_property
    def _sampler(self) -> Sampler:
        games, batch = self.config.num_envs_per_env_runner, self.config.total_train_batch_size
        return Sampler(self._info, games, batch, self.worker_index or 0)

    def sample(
        self, *, num_timesteps: int | None = None, explore: bool = True, **kwargs: Any
    ) -> MultiAgentBatch:
        steps = self.num_env_steps_sampled_lifetime
        exploration = self.config.exploration_at(steps) if explore else Exploration()
        count = num_timesteps or self.config.total_train_batch_size
        return self.transitions(count, exploration, steps).to_batch(self._info.module_ids)

    def transitions(self, count: int, exploration: Exploration, steps: int) -> Transitions:
        """`count` more steps, when the whole run has taken `steps`."""
        networks = [self.module[module].network() for module in self._info.module_ids]
        rng = stream(self.config.stream_seed, self.worker_index or 0, steps)
        whole = self.config.whole_episodes
        batch = self._sampler.sample(networks, count, exploration, rng, whole)
        self.num_env_steps_sampled_lifetime = steps + len(batch)
        return batch

    @property
    def episodes(self) -> np.ndarray:
        return self._sampler.episodes

    def get_spaces(self) -> dict[str, Any]:
        return {
            module: team.spaces
            for module, team in zip(self._info.module_ids, self._info.spec.teams)
        }

    def get_metrics(self) -> dict[str, Any]:
        return self.metrics.reduce()

    def assert_healthy(self) -> None:
        assert self._sampler.games > 0

    def get_state(
        self, components: Any = None, *, not_components: Any = None, **kwargs: Any
    ) -> dict[str, Any]:
        state: dict[str, Any] = {
            NUM_ENV_STEPS_SAMPLED_LIFETIME: self.num_env_steps_sampled_lifetime
        }
        if self._check_component(COMPONENT_RL_MODULE, components, not_components):
            state[COMPONENT_RL_MODULE] = self.module.get_state()
        if self.config.num_env_runners == 0:
            state["rollouts"] = self._sampler.get_state()
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        if weights := state.get(COMPONENT_RL_MODULE):
            self.module.set_state(weights if isinstance(weights, dict) else ray.get(weights))
        if state.get("rollouts") and self.config.num_env_runners == 0:
            self._sampler.set_state(state["rollouts"])
        self.num_env_steps_sampled_lifetime = state.get(
            NUM_ENV_STEPS_SAMPLED_LIFETIME, self.num_env_steps_sampled_lifetime
        )

    def get_ctor_args_and_kwargs(self) -> tuple[tuple, dict[str, Any]]:
        return (), {"config": self.config}

    def stop(self) -> None:
        if "_sampler" in vars(self):
            self._sampler.close()
