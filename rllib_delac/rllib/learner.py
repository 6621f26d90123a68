"""The RLlib Learner that all ten algorithms extend."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED_LIFETIME
from ray.rllib.utils.metrics.metrics_logger import MetricsLogger
from torch import Tensor, nn

from rllib_delac.compat import names, version2
from rllib_delac.data.reward_units import RewardUnits
from rllib_delac.data.state import Stateful, restore, saved_state
from rllib_delac.data.transitions import Transitions
from rllib_delac.errors import NOT_FINITE, POOL_REWARDS, TrainingError
from rllib_delac.fast.compiled import Compiled, Layers, obstacle
from rllib_delac.fast.optimiser import FlatAdam
from rllib_delac.networks.modules import TeamModule, run_layers, track_inputs
from rllib_delac.rllib.recurrence import RUN, Recurrence
from rllib_delac.runtime import private_api

logger = logging.getLogger(__name__)

_OWN_STATE, _ORIGIN = "team_learner", "team_steps_origin"
_MEMORY = "memory"
TOTAL_LOSS, LEARNING_RATE = "total_loss", "default_optimizer_learning_rate"
_KINDS = {"f": np.float32, "u": np.float32, "b": np.bool_}
# A Tensor is left to autograd. A float comes from the compiled path, which has its gradients ready.
Loss = Tensor | float


def number(value: Loss) -> float:
    return value.item() if isinstance(value, Tensor) else value


class Group(NamedTuple):
    """Parameters that share an optimiser. `rate` names the setting with its learning rate."""

    module: str
    name: str
    parameters: Sequence[nn.Parameter]
    rate: str
    betas: tuple[float, float] = (0.9, 0.999)


class LatestValues(MetricsLogger):
    """Keeps the last value of each metric. RLlib's reductions would cost more than an update."""

    def __init__(self) -> None:
        super().__init__()
        self.latest: dict[tuple[str, ...], Any] = {}

    def log_value(self, key: Any, value: Any, **kwargs: Any) -> None:
        self.latest[(key,) if isinstance(key, str) else tuple(key)] = value

    def add(self, key: tuple[str, ...], amount: float) -> None:
        self.latest[key] = self.latest.get(key, 0) + amount

    def log_dict(self, value_dict: Mapping[str, Any], *, key: Any = None, **kwargs: Any) -> None:
        for name, value in value_dict.items():
            self.log_value((key, name) if key else name, value)


class TeamLearner(TorchLearner):
    """Subclasses write `learn`, and list in SAVED the attributes that a checkpoint must keep."""

    SAVED: ClassVar[tuple[str, ...]] = ("rng", "updates", "reward_units")

    @private_api.quick_seeding()
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)

    def build(self) -> None:
        info = self.config.env_info
        self.spec, self.module_ids = info.learner_spec, info.learner_ids
        self.saved_parts: list[Stateful] = []  # Their state is stored beside the Learner's own.
        self.rng = np.random.default_rng([self.config.stream_seed, 1])
        self.steps = self.updates = 0
        super().build()
        self.settings = {
            name: self.config.get_config_for_module(name) for name, _ in self.module.items()
        }
        gammas = [self.settings[name].gamma for name in self.module_ids]
        self.reward_units = RewardUnits(self.spec, gammas)
        if not self.config.standardise:
            self.reward_units.keep_as_paid()
        self.metrics = LatestValues()
        self._on_cpu = torch.device(self.device).type == "cpu"
        if not self._on_cpu and self.config.seed is not None:  # RLlib does this only without CUDA.
            torch.set_deterministic_debug_mode("warn")
        self.team_modules = [self.module[module] for module in self.module_ids]
        self.recurrence = Recurrence(self) if self.config.recurrent else None
        self.saved_parts += filter(None, [self.recurrence])
        self.run_length = RUN if self.recurrence else 1
        self.obstacle = obstacle(self) if self.config.compiled else None
        compiles = self.config.compiled and not self.obstacle
        self.compiled = Compiled(adam for _, adam in self._groups) if compiles else None

    def learn(self, batch: Transitions) -> None:
        """Update the modules from fresh steps, and log to `self.metrics`."""
        raise NotImplementedError

    def track_inputs(self, batch: Transitions) -> None:
        """Show fresh steps to the networks' Normalisers. Subclasses add their critics'."""
        for team, module in enumerate(self.team_modules):
            track_inputs(module.policy_layers, module.cut(batch.seen(team)))

    def parameter_groups(self) -> Iterable[Group]:
        raise NotImplementedError

    def _memory_groups(self) -> Iterable[Group]:
        """Every loss that reads a team's memory trains it."""
        rate = "critic_lr" if "critic_lr" in self.config.SETTINGS else "lr"
        for name in self.module_ids if self.config.recurrent else ():
            yield Group(name, _MEMORY, list(self.module[name].memory.parameters()), rate)

    @property
    def replay_steps(self) -> int:
        """The most that replay holds. Recurrent steps must not outlive their histories."""
        steps = getattr(self.config, "replay_capacity", 0)
        if not (steps and self.config.recurrent):
            return steps
        return min(steps, max(self.config.replay_bytes // self.spec.step_bytes, 1))

    def central(self, state: np.ndarray, obs: Sequence[np.ndarray]) -> np.ndarray:
        """What a central network reads: the `state`, and what recurrent actors remember."""
        return self.recurrence.central(state, obs) if self.recurrence else state

    def unroll(self, *columns: Sequence[np.ndarray]) -> None:
        """Lets recurrent networks share one pass for these lists of each team's observations."""
        if self.recurrence:
            self.recurrence.unroll(*columns)

    def configure_optimizers(self) -> None:
        self._groups: list[tuple[Group, FlatAdam]] = []
        for group in (*self.parameter_groups(), *self._memory_groups()):
            optimiser = FlatAdam(group.parameters, group.betas)
            self._groups.append((group, optimiser))
            self.register_optimizer(
                module_id=group.module,
                optimizer_name=group.name,
                optimizer=optimiser,
                params=list(group.parameters),
            )

    def update(
        self,
        batch: Any = None,
        *,
        training_data: Any = None,
        timesteps: Mapping[str, int] | None = None,
        return_state: bool = False,
        **kwargs: Any,
    ) -> dict[str, Any]:
        """RLlib's minibatch iterator and per-minibatch logging are skipped: they dominate."""
        batch = training_data.batch if batch is None else batch
        self.steps = (timesteps or {}).get(NUM_ENV_STEPS_SAMPLED_LIFETIME, self.steps)
        self.updates += 1
        self.metrics.latest.clear()
        for group, optimiser in self._groups:
            optimiser.param_groups[0]["lr"] = rate = self.learning_rate(group.module, group.rate)
            self.metrics.latest.setdefault((group.module, LEARNING_RATE), rate)
        steps = self.reward_units(Transitions.from_batch(batch, self.module_ids))
        if self.recurrence:
            steps = self.recurrence.with_pointers(steps)
        if self.config.normalises:
            self.track_inputs(steps)
        self.learn(steps)
        numbers = {
            key: number(value)
            for key, value in self.metrics.latest.items()
            if getattr(value, "ndim", 0) == 0
        }
        if not return_state:
            return {"metrics": numbers}
        weights = {module: self.module[module].get_state() for module in self.module_ids}
        return {"metrics": numbers, "weights": weights}

    def learning_rate(self, module: str, setting: str) -> float:
        own = self.settings[module]
        return own.rate_at(getattr(own, setting), self.steps)

    def descend(self, losses: Mapping[str, Loss], only: str | None = None) -> None:
        """One optimiser step for the modules named in `losses`, or for `only` one part of each."""
        first, *others = losses.values()
        total = sum(others, first)
        if not math.isfinite(number(total)):
            if self.compiled:
                self.compiled.forget_gradients()
            broken = ", ".join(name for name, x in losses.items() if not math.isfinite(number(x)))
            raise TrainingError(
                f"Training diverged. The loss of {broken} {NOT_FINITE} after {self.steps:,} steps. "
                "Lower the learning rate, or rescale the rewards and observations."
            )
        active = [
            (optimiser, self.settings[group.module].grad_clip)
            for group, optimiser in self._groups
            if group.name == _MEMORY or (group.module in losses and only in (None, group.name))
        ]
        if isinstance(total, Tensor):
            parameters = [p for optimiser, _ in active for p in optimiser.parameters]
            spare = bool(self.recurrence)  # A loss may read only some teams' memories.
            grads = iter(
                torch.autograd.grad(total, parameters, allow_unused=spare) if parameters else ()
            )
            for optimiser, clip in active:
                own = [next(grads) for _ in optimiser.parameters]
                if own[0] is not None:
                    optimiser.descend(own, clip)
            if self.recurrence:
                self.recurrence.forget()
        else:
            for optimiser, clip in active:
                optimiser.descend_shared(clip)
        for name, loss in losses.items() if only is None else ():
            self.metrics.latest[name, TOTAL_LOSS] = loss

    def run(self, layers: Layers, inputs: np.ndarray) -> np.ndarray:
        """A network's outputs, with no gradient. Shape (N, d) -> (N, outputs)."""
        if self.compiled:
            return self.compiled[layers](inputs)
        return self.call(partial(run_layers, layers), inputs)

    @torch.no_grad()
    def call(self, function: Callable[..., Tensor], *arrays: np.ndarray) -> np.ndarray:
        """A function of tensors, on arrays and with no gradient."""
        return function(*map(self.tensor, arrays)).numpy(force=True)

    def scores(
        self, module: TeamModule, obs: np.ndarray, layers: Layers | None = None
    ) -> np.ndarray:
        """The same for `module.scores`, or for those of a copy of its `layers`."""
        return module.masked_array(self.run(layers or module.policy_layers, obs), obs)

    def check_common_payoffs(self, batch: Transitions) -> None:
        """The probe before training can miss a rare state."""
        if self.spec.one_row or not self.config.check_symmetry or self.config.seeks_own:
            return
        for team, name in enumerate(self.spec.roster.team_names):
            alike = np.isclose(batch.rewards[team], batch.team_rewards[:, team, None])
            if self.reward_units.offsets[team]:  # Those who end early are charged for the offset.
                alike |= batch.ended[team] & ~batch.team_ended(team)[:, None]
            if not alike[batch.present(team)].all():
                raise TrainingError(
                    f"Teammates in {name!r} got different rewards after {self.steps:,} steps, "
                    f"but a team has one payoff. {POOL_REWARDS}."
                )

    def tensor(self, array: np.ndarray) -> Tensor:
        """On the Learner's device, as float32, int64 or bool."""
        array = np.asarray(array, _KINDS.get(array.dtype.kind, np.int64), "C")
        tensor = torch.from_numpy(array if array.flags.writeable else array.copy())
        return tensor if self._on_cpu else tensor.to(self.device)

    @property
    def tracking_rate(self) -> float:
        """How fast target statistics follow noisy batches: a plain mean, then a moving one."""
        return max(1 / self.updates, 0.02)

    def get_state(
        self, components: Any = None, *, not_components: Any = None, **kwargs: Any
    ) -> dict[str, Any]:
        state = super().get_state(components, not_components=not_components, **kwargs)
        if self._check_component(_OWN_STATE, components, not_components):
            state[_OWN_STATE] = saved_state(self)
            for part in self.saved_parts:
                state[_OWN_STATE] |= part.get_state()
            state[_ORIGIN] = self._origin()
        return state

    def save_to_path(self, *args: Any, **kwargs: Any) -> str:
        with private_api.pickling_with(names.dump):  # A remote Learner saves itself.
            return super().save_to_path(*args, **kwargs)

    def _origin(self) -> tuple[str, tuple[int, ...]]:
        """What the layout of remembered steps depends on."""
        return self.config.sampler, self.spec.roster.team_sizes

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        own = version2.learner_state(state.get(_OWN_STATE, {}))
        if (origin := state.get(_ORIGIN, self._origin())) != self._origin() and "replay" in own:
            del own["replay"]
            own.pop("histories", None)
            logger.warning(
                "The checkpoint's replay is not restored: its sampler and team sizes are %s, "
                "but here they are %s.",
                *(origin, self._origin()),
            )
        if "updates" in own and "reward_units" not in own:
            self.reward_units.keep_as_paid()  # As the run did that stored it.
        restore(self, own)
        for part in self.saved_parts:
            part.set_state(own)
