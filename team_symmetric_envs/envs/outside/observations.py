"""Turning any supported observation into a flat float32 vector.

A *recipe* is plain JSON, so that a saved policy can carry it. An action mask, where a team has
one, follows the features in the same vector.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from team_symmetric_envs.errors import GameError

MASK = "action_mask"


def recipe_for(space: spaces.Space) -> dict[str, Any]:
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return {"numbers": int(np.prod(space.shape))}
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return {"one_hot": np.ravel(sizes).tolist(), "start": np.ravel(space.start).tolist()}
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        return {"parts": [[key, recipe_for(part)] for key, part in parts if key != MASK]}
    raise GameError(
        f"Cannot flatten observations from {space}. Use Box, Discrete, MultiDiscrete or "
        "MultiBinary spaces, or a Dict or Tuple of them."
    )


def flatten(recipe: Mapping[str, Any], observation: Any) -> NDArray[np.float32]:
    if "numbers" in recipe:
        flat = np.asarray(observation, dtype=np.float32).ravel()
        if len(flat) != recipe["numbers"]:
            raise GameError(f"An observation has {len(flat)} numbers, not {recipe['numbers']}.")
        return flat
    if "one_hot" in recipe:
        chosen = np.ravel(observation) - recipe["start"]
        parts = [np.arange(size) == index for size, index in zip(recipe["one_hot"], chosen)]
    else:
        parts = [flatten(part, observation[key]) for key, part in recipe["parts"]]
    return np.concatenate([np.zeros(0), *parts], dtype=np.float32)


def find_mask(observation: Any, info: Any) -> Any:
    """PettingZoo envs put the mask in the observation or in the info. None if in neither."""
    for holder in (observation, info):
        if isinstance(holder, Mapping) and MASK in holder:
            return holder[MASK]
    return None


def with_mask(features: NDArray[np.float32], mask: Any, actions: int) -> NDArray[np.float32]:
    """Append the mask. A missing or all-zero one, as at an episode's end, allows everything."""
    allowed = np.ones(actions) if mask is None or not np.any(mask) else np.asarray(mask) != 0
    return np.concatenate([features, allowed], dtype=np.float32)
