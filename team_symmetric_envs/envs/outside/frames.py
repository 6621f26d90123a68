"""Frames: images of bytes, which stay bytes, and are shrunk if they are large."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image

DEFAULT_PIXELS = 10_000  # The usual 84x84 frames are left as they are.


def shrunk(spec: Mapping[str, Any], pixels: int | None) -> dict[str, Any]:
    """An observation spec whose frames have at most `pixels`. With None, they are plain numbers."""
    if "parts" in spec:
        return {"parts": [[key, shrunk(part, pixels)] for key, part in spec["parts"]]}
    if "frame" not in spec:
        return dict(spec)
    height, width, _ = spec["frame"]
    _, _, channels, first = spec["image"]
    factor = 1
    while pixels and math.ceil(height / factor) * math.ceil(width / factor) > pixels:
        factor += 1
    image = [math.ceil(height / factor), math.ceil(width / factor), channels, first]
    own = {"numbers": math.prod(image[:3]), "image": image}
    return own | {"frame": [height, width, factor]} if pixels else own


def frames_of(spec: Mapping[str, Any]) -> list[list[int]]:
    """The height, width and shrinking factor of each frame in an observation."""
    if "parts" in spec:
        return [frame for _, part in spec["parts"] for frame in frames_of(part)]
    return [spec["frame"]] if "frame" in spec else []


def is_shrunk(spec: Mapping[str, Any]) -> bool:
    return any(factor > 1 for *_, factor in frames_of(spec))


def shrink(spec: Mapping[str, Any], frame: Any) -> np.ndarray:
    """Each block of pixels becomes its mean."""
    (height, width, factor), (_, _, channels, first) = spec["frame"], spec["image"]
    shape = (channels, height, width) if first else (height, width, channels)
    frame, axis = np.asarray(frame, np.uint8).reshape(shape), 0 if first else 2
    if channels == 3 and not first:
        return np.asarray(Image.fromarray(frame).reduce(factor))
    planes = [Image.fromarray(plane).reduce(factor) for plane in np.moveaxis(frame, axis, 0)]
    return np.stack(list(map(np.asarray, planes)), axis)


def enlarge(spec: Mapping[str, Any], row: np.ndarray) -> np.ndarray:
    """A shrunk frame at its full size, with each pixel repeated."""
    (height, width, factor), (*small, channels, first) = spec["frame"], spec["image"]
    down, across = np.arange(height)[:, None] // factor, np.arange(width) // factor
    if first:
        return row.reshape(channels, *small)[:, down, across]
    return row.reshape(*small, channels)[down, across]
