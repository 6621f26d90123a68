"""The interface of a central critic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn

from rllib_delac.data.state import Stateful
from rllib_delac.data.transitions import CRITIC, Transitions
from rllib_delac.networks.modules import polyak_update
from rllib_delac.rllib.learner import Loss
from team_symmetric_envs.envs.spec import EnvSpec


class Targets(NamedTuple):
    """What one team should play in U stage games."""

    obs: np.ndarray  # (U, k, d): what its k rows see in each.
    probs: np.ndarray  # (U, A)
    weights: np.ndarray  # (U, 1), in any unit. A game that was not solved has 0.


class Critic(Stateful, ABC):
    """Learns the teams' payoffs from played steps, and solves the stage games that they imply.

    The Learner calls `observe` once a batch. Then it calls `fit`, `stage_games` and `solve` in each
    of `rounds`, and fits the actors to the result. SAVED names the attributes for checkpoints.
    """

    DEFAULTS: ClassVar[Mapping[str, Any]] = {}  # Settings' defaults that differ with this critic.
    READS: ClassVar[tuple[str, ...]] = ()  # Those of `OPTIONAL_SETTINGS` that it uses.
    EXPLORES_BY_ROW: ClassVar[bool] = False  # Whether each observation needs its own exploration.
    # Above 1, the actors' learning rate falls later than the critic's, for equilibria that move
    # until late and have no noise. It is a power of the schedule's progress.
    ACTOR_DELAY: ClassVar[int] = 1
    RECALLS: ClassVar[bool] = False  # Whether it reads recurrent actors' memories.
    MIXES_SIZES: ClassVar[bool] = False  # Whether it can learn from teams of several sizes.
    rounds = 1

    def __init__(self, learner: Any) -> None:
        self.learner, self.config, self.spec = learner, learner.config, learner.spec
        self.module, self.rng = learner.module.get(CRITIC), learner.rng

    @classmethod
    def unsupported(cls, spec: EnvSpec, config: Any) -> str | None:
        """Why it cannot serve this env with these settings, or None if it can."""
        return None

    @classmethod
    def network(cls, spec: EnvSpec) -> nn.Module | None:
        """A new network, if it has one. That becomes `self.module.net`, which `descend` trains."""
        return None

    @classmethod
    def module_spec(cls, spec: EnvSpec, config: Any) -> RLModuleSpec | None:
        if cls.network.__func__ is Critic.network.__func__:  # type: ignore[attr-defined]
            return None
        return RLModuleSpec(
            OwnNetwork, spec.state_space, model_config={"critic": cls, "spec": spec}
        )

    @abstractmethod
    def observe(self, batch: Transitions) -> None:
        """Take in fresh steps."""

    @abstractmethod
    def fit(self) -> None:
        """Move toward the rewards, plus the value of what followed."""

    @abstractmethod
    def stage_games(self) -> Any:
        """The one-shot games that it now implies, in the form that `solve` takes."""

    @abstractmethod
    def solve(self, games: Any) -> list[Targets]:
        """Each team's part of an equilibrium of each game, or of a step toward one."""

    def regret(self, games: Any) -> float | None:
        """The worst team's mean one-step regret, in the critic's own opinion."""
        return None

    def actor_batch(self, targets: list[Targets]) -> list[Targets]:
        """Which of the targets the actors are fitted to, and with what weights."""
        return targets

    def actors_fitted(self) -> None:
        """Called at the end of each round."""

    def track_inputs(self, batch: Transitions) -> None:
        """Show fresh steps to its networks' Normalisers."""

    def loss(self, predicted: Any, wanted: Any) -> Tensor:
        """What the Learner's `compute_loss_for_module` gives. By default, the squared error."""
        return (predicted - wanted).square().sum() / len(wanted)

    def learner_loss(self, predicted: Any, wanted: Any) -> Tensor:
        """`loss`, by way of the Learner, whose subclass may change it."""
        return self.learner.compute_loss_for_module(
            module_id=CRITIC, config=self.config, batch=wanted, fwd_out=predicted
        )

    def descend(self, loss: Loss) -> None:
        """One optimiser step on its network, at the rate `critic_lr`."""
        self.learner.descend({CRITIC: loss})
        self.learner.metrics.log_value((CRITIC, "critic_error"), loss)

    def track_rewards(self, rewards: np.ndarray) -> None:
        """Add a batch's rewards (B, m) to the mean and deviation of all batches so far."""
        if self.config.standardise:
            rate = 1 / self.learner.updates
            self.module.scale.track(rewards.mean(axis=0), rewards.std(axis=0), rate)

    def update_mean_net(self, rate: float) -> None:
        """A Polyak update, at `rate` or faster early on, of the network that games come from."""
        rate = max(rate, min(1, 10 / self.learner.updates))
        polyak_update(self.module.mean_net, self.module.net, rate)

    @property
    def progress(self) -> float:
        """The share of the schedule that has passed."""
        return self.config.progress(self.learner.steps)


# The settings that only some critics read.
OPTIONAL_SETTINGS = (
    *("pool_targets", "steady_selection", "return_steps", "stage_step"),
    *("merge_replay", "target_network_update_freq", "critic_targets"),
    *("replay_capacity", "replay_bytes", "minibatch_size"),
)
REPLAY_SETTINGS = OPTIONAL_SETTINGS[-4:]


class OwnNetwork(TorchRLModule):
    """Holds a user's `Critic.network`, so that RLlib moves and stores it."""

    def setup(self) -> None:
        self.net = self.model_config["critic"].network(self.model_config["spec"])
