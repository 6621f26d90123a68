"""A Learner's side of recurrent actors: their histories, and pointers into those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rllib_delac.data.histories import POINTER, Histories, as_numbers
from rllib_delac.data.state import Stateful
from rllib_delac.data.transitions import Transitions
from rllib_delac.networks.memory import Recall, Unrolled
from rllib_delac.networks.modules import track_inputs
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec

RUN = 16  # A minibatch takes this many steps in a row, which share the work of unrolling.


def listed_agents(team: TeamSpec, spec: EnvSpec) -> int:
    """Those whose memories a central critic reads. Teammates who see the same remember the same."""
    return 1 if spec.traits.shared_observations else team.size


class Recurrence(Stateful):
    SAVED = ("histories",)

    def __init__(self, learner: Any) -> None:
        config, self._spec = learner.config, learner.spec
        self._tracks, sequences = config.normalises, (config.max_seq_len, config.burn_in)
        # A batch's sequences reach back into earlier ones, in each of its games.
        reach = config.num_envs_per_env_runner * max(config.num_env_runners, 1) * sum(sequences)
        steps = learner.replay_steps + 2 * config.total_train_batch_size + reach
        self.histories = [
            Histories(team, 1 if self._spec.one_row else team.size, steps, *sequences)
            for team in self._spec.teams
        ]
        pairs = zip(learner.team_modules, self.histories)
        self.unrolled = [Unrolled(module.memory, own, learner.tensor) for module, own in pairs]
        for layer in (x for _, module in learner.module.items() for x in module.modules()):
            if isinstance(layer, Recall):
                layer.sources = dict(zip(learner.module_ids, self.unrolled))

    def with_pointers(self, batch: Transitions) -> Transitions:
        self.forget()
        for team, own in enumerate(self.unrolled if self._tracks else ()):
            track_inputs(own.memory.inputs, batch.seen(team)[:, : own.memory.width])
        obs, new_obs = zip(*(own.add(batch, team) for team, own in enumerate(self.histories)))
        return replace(batch, obs=list(obs), new_obs=list(new_obs), memories=[], histories=[])

    def central(self, state: np.ndarray, obs: Sequence[np.ndarray]) -> np.ndarray:
        """A central critic's `state` (B, d), with pointers to what every agent remembers."""
        pointers = (
            own[:, :: team.rows_each][:, : listed_agents(team, self._spec), :POINTER]
            for team, own in zip(self._spec.teams, obs)
        )
        return np.hstack([*(own.reshape(len(state), -1) for own in pointers), state])

    def unroll(self, *columns: Sequence[np.ndarray]) -> None:
        """Once for all these observations (B, R, d), which networks will ask about in turn."""
        for own, *team in zip(self.unrolled, *columns):
            own.unroll(np.concatenate([as_numbers(obs[..., :POINTER]).ravel() for obs in team]))

    def forget(self) -> None:
        for own in self.unrolled:
            own.forget()
