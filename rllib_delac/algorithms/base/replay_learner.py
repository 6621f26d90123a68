"""The one replay training step: store, update on minibatches, copy the target networks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from ray.rllib.core.rl_module.apis import TargetNetworkAPI

from rllib_delac.algorithms.base.learner import Loss, TeamLearner
from rllib_delac.algorithms.base.modules import follow
from rllib_delac.sampling.transitions import Transitions


class ReplayLearner(TeamLearner):
    SAVED = (*TeamLearner.SAVED, "replay", "since_copy")

    def build(self) -> None:
        super().build()
        self.since_copy = 0

    def learn(self, batch: Transitions) -> None:
        self.remember(batch)
        for minibatch in self.minibatches():
            if losses := self.losses(minibatch):
                self.descend(losses)
        self.since_copy += len(batch)
        if self.since_copy >= self.config.target_network_update_freq:
            self.since_copy = 0
            self._copy_targets()

    def remember(self, batch: Transitions) -> None:
        raise NotImplementedError

    def minibatches(self) -> Iterable[Any]:
        """One item for each of the `num_epochs` updates."""
        raise NotImplementedError

    def losses(self, minibatch: Any) -> Mapping[str, Loss]:
        raise NotImplementedError

    def _copy_targets(self) -> None:
        for name, module in self.module.items():
            if isinstance(module, TargetNetworkAPI):
                for online, target in module.get_target_network_pairs():
                    follow(target, online, getattr(self.settings[name], "tau", 1.0))
