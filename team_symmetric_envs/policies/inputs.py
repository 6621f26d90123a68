"""The layers that come before a network's first Linear one, in NumPy."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# A normalised number stays within this many deviations of its mean.
CLIP = 10.0
# An offset d on a grid is read as tanh(SHARPNESS d), and as NEAR / (1 + |d|) - 1.
SHARPNESS, NEAR = 0.7, 4.0


def normalise(x: np.ndarray, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Numbers past the last of `shift` are dropped. On a grid, its offsets' features follow."""
    x = x[..., : len(arrays["shift"])]
    normalised = ((x - arrays["shift"]) * arrays["gain"]).clip(-CLIP, CLIP)
    if "offsets" not in arrays:
        return normalised
    d = x @ arrays["offsets"]
    return np.concatenate([normalised, np.tanh(SHARPNESS * d), NEAR / (1 + abs(d)) - 1], axis=-1)


def encode_images(x: np.ndarray, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """The numbers at `others`, then each image's features. Shape (B, d) -> (B, w).

    A row of `images` holds an image's start, height, width and channels, whether its channels come
    first, and which stack of convolutions it goes through.
    """
    parts = [x[:, arrays["others"]]]
    for start, height, width, channels, first, stack in arrays["images"].tolist():
        image = x[:, start : start + height * width * channels]
        if first:
            image = image.reshape(-1, channels, height, width).transpose(0, 2, 3, 1)
        image, depth = image.reshape(-1, height, width, channels), 0
        while (name := f"stacks.{stack}.{depth}") + ".weight" in arrays:
            image = convolve(image, arrays[f"{name}.weight"]) + arrays[f"{name}.bias"]
            image, depth = np.maximum(image, 0), depth + 1
        parts.append(image.reshape(len(x), -1))
    return np.hstack(parts)


def stride_and_padding(kernel: int) -> tuple[int, int]:
    """Windows overlap, and reach every pixel."""
    return (kernel + 1) // 2, kernel // 2


def convolve(image: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(B, H, W, C) with weights (F, C, k, k) -> (B, H', W', F)."""
    kernel = weight.shape[-1]
    stride, pad = stride_and_padding(kernel)
    padded = np.pad(image, [(0, 0), (pad, pad), (pad, pad), (0, 0)])
    windows = sliding_window_view(padded, (kernel, kernel), axis=(1, 2))[:, ::stride, ::stride]
    # With channels last, each row of a window is copied in one piece.
    return np.tensordot(windows.transpose(0, 1, 2, 4, 5, 3), weight.transpose(2, 3, 1, 0), 3)
