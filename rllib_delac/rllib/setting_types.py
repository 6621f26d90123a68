"""The values that each setting accepts, as types for pydantic."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from types import GenericAlias
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, TypeAdapter, ValidationError

from rllib_delac.errors import SetupError
from team_symmetric_envs.games.checks import as_whole

MAX_BATCH = 2**20


def real(low: float = 0, high: float | None = None) -> Any:
    return Annotated[float, Field(ge=low, le=high, allow_inf_nan=False)]


def whole(low: int = 1, high: int | None = None) -> Any:
    return Annotated[int, Field(ge=low, le=high), BeforeValidator(as_whole)]


def listed(each: Any, fewest: int = 1, most: int | None = None) -> Any:
    return Annotated[Sequence[each], Field(min_length=fewest, max_length=most)]


def schedule(each: Any) -> Any:
    """A number, or RLlib's list of [step, value] pairs."""
    pair: Any = GenericAlias(tuple, (real(), each))
    pairs = listed(Annotated[pair, Field(strict=False)])
    forms: Any = Annotated[each, Tag("False")] | Annotated[pairs, Tag("True")]
    return Annotated[forms, Discriminator(lambda value: str(isinstance(value, list | tuple)))]


def validated(name: str, value: Any, kind: Any = None) -> Any:
    """`value` as the setting holds it, with 2.0 made 2 where it takes whole numbers."""
    try:
        return _adapter(kind or TYPES[name]).validate_python(_native(value))
    except ValidationError as error:
        first = error.errors()[0]
        rule = first["msg"].removeprefix("Input should be ")
        if rule == first["msg"] or first["type"] == "is_instance_of":
            rule = f"a list of the right form ({first['msg']})"
        part = "Each entry of " * any(isinstance(at, int) for at in first["loc"])
        raise SetupError(f"{part}{name} must be {rule}, not {first['input']!r}.") from None


@cache
def _adapter(kind: Any) -> TypeAdapter:
    return TypeAdapter(kind, config={"strict": True})


def _native(value: Any) -> Any:
    """Tune draws NumPy's numbers."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_native, value))
    return value.item() if isinstance(value, np.generic) else value


_BETAS = listed(real(0, 0.999_999), 2, 2)
TYPES: dict[str, Any] = {
    "action_bins": whole(2, 1000),
    "activation": Literal["tanh", "relu", "silu", "elu"],
    "actor_betas": _BETAS,
    "burn_in": whole(0, 1024),
    "check_symmetry": bool,
    "clip_param": real(),
    "compiled": bool,
    "critic_betas": _BETAS,
    "critic_lr": schedule(real()),
    "critic_targets": Literal["bootstrap", "monte_carlo"],
    "double_q": bool,
    "encode_images": bool,
    "entropy_coeff": schedule(real()),
    "entropy_decay": real(0, 1),
    "epsilon": schedule(real(0, 1)),
    "epsilon_start": real(0, 1),
    "estimate_budget": real(0, 100),
    "explore_by": Literal["agent", "team"],
    "extra_critic_epochs": whole(0),
    "frame_pixels": whole(64),
    "gamma": real(0, 1) | None,
    "grad_clip": real() | None,
    "hidden_layers": listed(whole(1, 8192)),
    "initial_strategies": listed(listed(real(0, 1))) | None,
    "lambda_": real(0, 1),
    "longest_episode": whole(),
    "lr": schedule(real()),
    "lr_decay": real(0, 1),
    "lstm_cell_size": whole(1, 2048),
    "max_seq_len": whole(1, 1024),
    "merge_replay": bool,
    "min_sample_timesteps_per_iteration": whole(0),
    "minibatch_size": whole(1, MAX_BATCH) | None,
    "mixer_width": whole(1, 1024),
    "normalise_observations": Literal["auto", True, False],
    "num_cpus_per_env_runner": real(),
    "num_env_runners": whole(0),
    "num_envs_per_env_runner": whole(1, MAX_BATCH) | None,
    "num_epochs": whole(),
    "num_gpus_per_learner": real(),
    "num_learners": whole(0),
    "pool_targets": bool,
    "recurrent": bool,
    "replay_bytes": whole(),
    "replay_capacity": whole(1, 10**7),
    "restart_chance": real(0, 1),
    "return_steps": whole(1, 100),
    "sampler": Literal["array", "stock"],
    "seed": whole(0, 2**31 - 1) | None,
    "schedule_steps": whole(),
    "scoring_steps": whole() | None,
    "size_parameter": str,
    "stage_step": real(0, 1),
    "standardise": bool,
    "steady_selection": bool,
    "target_network_update_freq": whole(),
    "td_error_loss_fn": Literal["mse", "huber"],
    "team_size_range": listed(whole(2), 2, 2) | None,
    "train_batch_size": whole(1, MAX_BATCH),
}
