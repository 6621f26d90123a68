"""Turning any supported observation into a flat vector, of float32 or of bytes.

An *observation spec* says how. It is plain JSON, so that a saved policy can carry it. An action
mask, where a team has one, follows the features in the same vector.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from team_symmetric_envs.envs.outside.frames import enlarge, frames_of, shrink
from team_symmetric_envs.errors import GameError

logger = logging.getLogger(__name__)

MASK = "action_mask"
_MIN_SIDE, _MIN_GREY_SIDE = 5, 16


class Image(NamedTuple):
    height: int
    width: int
    channels: int
    channels_first: bool


class Span(NamedTuple):
    """Where a Box's numbers lie in the flat vector."""

    start: int
    stop: int
    image: Image | None = None


def spec_of(space: spaces.Space) -> dict[str, Any]:
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        image = _image_of(space.shape or ())
        spec: dict[str, Any] = {"numbers": int(np.prod(space.shape))}
        spec |= {"image": list(image)} if image else {}
        return spec | {"frame": [*image[:2], 1]} if image and space.dtype == np.uint8 else spec
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return {"one_hot": np.ravel(sizes).tolist(), "start": np.ravel(space.start).tolist()}
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        return {"parts": [[key, spec_of(part)] for key, part in parts if key != MASK]}
    raise GameError(
        f"Cannot flatten observations from {space}. Use Box, Discrete, MultiDiscrete or "
        "MultiBinary spaces, or a Dict or Tuple of them."
    )


def _image_of(shape: Sequence[int]) -> Image | None:
    """Three axes are a picture or a grid. Two are one only if both are long, unlike a list's."""
    if len(shape) == 2 and min(shape) >= _MIN_GREY_SIDE:
        return Image(int(shape[0]), int(shape[1]), 1, False)
    if len(shape) != 3:
        return None
    a, b, c = map(int, shape)
    image = (
        Image(b, c, a, True) if a < c and a != b and (b == c or a <= 4) else Image(a, b, c, False)
    )
    return image if min(image.height, image.width) >= _MIN_SIDE else None


def width_of(spec: Mapping[str, Any]) -> int:
    if "parts" in spec:
        return sum(width_of(part) for _, part in spec["parts"])
    return spec["numbers"] if "numbers" in spec else sum(spec["one_hot"])


def spans_of(spec: Mapping[str, Any], start: int = 0) -> list[Span]:
    """The parts that hold measurements. The rest of the vector is one-hot."""
    if "numbers" in spec:
        image = Image(*spec["image"]) if "image" in spec else None
        return [Span(start, start + spec["numbers"], image)]
    spans = []
    for _, part in spec.get("parts", ()):
        spans += spans_of(part, start)
        start += width_of(part)
    return spans


def dtype_of(spec: Mapping[str, Any]) -> type:
    """Bytes, if all its measurements are frames."""
    return np.uint8 if 0 < len(frames_of(spec)) == len(spans_of(spec)) else np.float32


def flatten(spec: Mapping[str, Any], observations: Any) -> np.ndarray:
    """One row (N, d) for each observation in a list, or in a dictionary of such lists."""
    if "parts" in spec:
        batched = isinstance(observations, dict)
        parts = [
            flatten(part, observations[key] if batched else [seen[key] for seen in observations])
            for key, part in spec["parts"]
        ]
        parts = parts or [np.zeros((len(observations), 0))]
        return np.concatenate(parts, axis=1, dtype=dtype_of(spec), casting="unsafe")
    count = len(observations)
    if "one_hot" in spec:
        chosen = np.array(observations).reshape(count, -1)
        return _one_hot(chosen, spec["one_hot"], spec["start"]).astype(np.float32)
    if (frame := spec.get("frame")) and frame[2] > 1:
        observations = [shrink(spec, seen) for seen in observations]
    flat = np.array(observations, dtype=np.uint8 if frame else np.float32).reshape(count, -1)
    if flat.shape[1] != spec["numbers"]:
        raise GameError(f"An observation has {flat.shape[1]} numbers, not {spec['numbers']}.")
    return flat


def as_arrays(batch: Any) -> Any:
    """A batch of observations in NumPy. VMAS gives torch's tensors."""
    if isinstance(batch, Mapping):
        return {key: as_arrays(part) for key, part in batch.items()}
    return batch.numpy(force=True) if hasattr(batch, "numpy") else batch


def _one_hot(chosen: np.ndarray, sizes: list[int], starts: list[int]) -> NDArray[np.bool_]:
    if chosen.shape[1] == len(sizes) == 1:  # A Discrete space, in half the time.
        rows = _values(starts[0], sizes[0]) == chosen
    else:
        parts = (np.arange(size) == k[:, None] for size, k in zip(sizes, (chosen - starts).T))
        rows = np.hstack([np.zeros((len(chosen), 0), dtype=bool), *parts])
    if not np.count_nonzero(rows) == chosen.size == len(chosen) * len(sizes):
        _warn_of_strays(tuple(sizes), tuple(starts))
    return rows


@cache
def _values(start: int, size: int) -> np.ndarray:
    return np.arange(start, start + size)


@cache
def _warn_of_strays(sizes: tuple[int, ...], starts: tuple[int, ...]) -> None:
    logger.warning(
        "An observation or state is outside its discrete space, whose entries run from %s to %s. "
        "All values outside it look alike to a policy. Make the space hold them.",
        list(starts),
        [start + size - 1 for start, size in zip(starts, sizes)],
    )


def unflatten(space: spaces.Space, spec: Mapping[str, Any], row: np.ndarray, mask: Any) -> Any:
    """The observation that `flatten` made this row of, with `mask` wherever it has one."""
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        row = enlarge(spec, row) if "frame" in spec else row
        return row.reshape(space.shape or ()).astype(space.dtype)
    if isinstance(space, spaces.Discrete):
        return int(row.argmax()) + int(space.start)
    if isinstance(space, spaces.MultiDiscrete):
        chosen = [part.argmax() for part in np.split(row, space.nvec.cumsum()[:-1])]
        return (np.reshape(chosen, space.nvec.shape) + space.start).astype(space.dtype)
    assert isinstance(space, spaces.Dict | spaces.Tuple)
    parts, start, specs = dict[Any, Any](), 0, dict(spec["parts"])
    for key, part in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
        if key == MASK:
            parts[key] = mask.astype(part.dtype) if part.dtype else mask
        else:
            stop = start + width_of(specs[key])
            parts[key], start = unflatten(part, specs[key], row[start:stop], mask), stop
    return parts if isinstance(space, spaces.Dict) else tuple(parts.values())


def find_mask(observation: Any, info: Any) -> Any:
    """PettingZoo envs put the mask in the observation or in the info. None if in neither."""
    for holder in (observation, info):
        if hasattr(holder, "keys") and MASK in holder:
            return holder[MASK]
    return None


def hold_keys(holders: Collection[Any]) -> bool:
    """False if none of them can hold a key. On a large team it is far quicker than looking."""
    kinds = set(map(type, holders))
    return any(holders) if kinds == {dict} else any(hasattr(kind, "keys") for kind in kinds)


def allowed_by(mask: Any, actions: int) -> NDArray[np.bool_]:
    """A missing or all-zero mask, as at an episode's end, allows everything. Shape (A,)."""
    if mask is None:
        return np.ones(actions, dtype=bool)
    allowed = np.ravel(np.hstack(mask) if isinstance(mask, tuple) else mask) != 0  # One an axis.
    if len(allowed) != actions:
        raise GameError(
            f"The action mask has length {len(allowed)}, but there are {actions} actions. "
            "Give it one entry for each action."
        )
    return allowed if allowed.any() else ~allowed
