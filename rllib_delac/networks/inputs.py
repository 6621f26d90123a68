"""The layers that make real observations fit for a small network.

`team_symmetric_envs.policies.inputs` runs the same layers in NumPy.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from team_symmetric_envs.envs.outside.observations import Image, Span
from team_symmetric_envs.policies.inputs import CLIP, NEAR, SHARPNESS, stride_and_padding

FILTERS = 16
_MAX_PIXELS_TRACKED = 2**21
# Convolutions halve an image until it has this many cells, and quarter one with a longer side.
MAX_CELLS, LONG_SIDE = 64, 48


class Inputs(NamedTuple):
    """Which spans of a network's input are normalised, and which are convolved."""

    normalised: Sequence[Span] = ()
    images: Sequence[Span] = ()
    reads: int = 0  # If not 0, the rest of the input is left out.
    # Pointers to memories come first: this many agents' of each module. Spans begin after them.
    recalled: Sequence[tuple[str, int]] = ()
    memory_size: int = 0
    coordinates: Sequence[int] = ()  # Columns that are places on a grid.


def input_layers(width: int, inputs: Inputs) -> tuple[nn.Sequential, int]:
    """There may be none. The number is how many features they give."""
    net = nn.Sequential()
    if inputs.normalised or inputs.reads:
        net.append(
            first := Normaliser(inputs.reads or width, inputs.normalised, inputs.coordinates)
        )
        width = first.width
    if inputs.images:
        net.append(encoder := ImageEncoder(width, inputs.images))
        width = encoder.width
    return net, width


class Normaliser(nn.Module):
    """Standardises each measurement by its mean and deviation over the run so far.

    An image has one pair a channel, so that a pixel that seldom changes is not blown up. Frames
    have a mean for each pixel, which takes out their background. Numbers past `width` are dropped.

    Standardised `coordinates` hardly tell a neighbour from one two cells away. So each pair of them
    adds two features: which way the offset points, and how near it is to zero.
    """

    offsets: Tensor | None
    shift: Tensor
    gain: Tensor
    variance: Tensor
    count: Tensor

    def __init__(self, width: int, spans: Sequence[Span], coordinates: Sequence[int] = ()) -> None:
        super().__init__()
        self._group, self._measured = np.arange(width), np.zeros(width, dtype=bool)
        for start, stop, image in spans:
            self._measured[start:stop] = True
            if image:
                at, cells = np.arange(stop - start), image.height * image.width
                channel = at // cells if image.channels_first else at % image.channels
                self._group[start:stop] = start + channel
        self.register_buffer("shift", torch.zeros(width))
        self.register_buffer("gain", torch.ones(width))
        self.register_buffer("variance", torch.zeros(width))
        self.register_buffer("count", torch.zeros(1))
        offsets = torch.zeros(width, len(pairs := list(combinations(coordinates, 2))))
        for column, (first, second) in enumerate(pairs):
            offsets[first, column], offsets[second, column] = 1, -1
        self.register_buffer("offsets", offsets if pairs else None)
        self.width = width + 2 * len(pairs)

    def forward(self, x: Tensor) -> Tensor:
        x = x[..., : len(self.shift)]
        normalised = (x - self.shift).mul_(self.gain).clamp_(-CLIP, CLIP)
        if self.offsets is None:
            return normalised
        d = x @ self.offsets
        nearness = d.abs().add_(1).reciprocal_().mul_(NEAR).sub_(1)
        return torch.cat([normalised, d.mul_(SHARPNESS).tanh_(), nearness], dim=-1)

    def track(self, rows: np.ndarray) -> None:
        """Add these inputs (N, d) to the statistics."""
        if not len(rows):
            return
        rows = rows[:, : len(self._group)]
        if frames := rows.dtype == np.uint8:  # A few say enough, and all would take much memory.
            rows = rows[:: 1 + rows.size // _MAX_PIXELS_TRACKED].astype(np.float32)
        self.count += len(rows)
        rate, old = len(rows) / self.count.item(), self.shift.numpy(force=True)
        mean = rows.mean(axis=0, dtype=np.float64)
        mean = mean if frames else self._by_group(mean)
        spread = self._by_group(np.square(rows - mean.astype(rows.dtype)).mean(axis=0))
        before = self.variance.numpy(force=True) + rate * self._by_group((mean - old) ** 2)
        variance, shift = (1 - rate) * before + rate * spread, old + rate * (mean - old)
        varies = self._measured & (variance > 1e-13 * shift**2 + 1e-30)
        self.variance.copy_(torch.from_numpy(variance))
        self.shift.copy_(torch.from_numpy(shift * self._measured))
        self.gain.copy_(torch.from_numpy(np.where(varies, variance, 1.0) ** -0.5))

    def arrays(self) -> dict[str, np.ndarray]:
        named = {"shift": self.shift, "gain": self.gain, "offsets": self.offsets}
        return {name: own.numpy(force=True) for name, own in named.items() if own is not None}

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._group, values)[self._group] / np.bincount(self._group)[self._group]


class ImageEncoder(nn.Module):
    """Replaces each image by its features. Images of one shape share their convolutions."""

    def __init__(self, width: int, spans: Sequence[Span]) -> None:
        super().__init__()
        shapes = list(dict.fromkeys(span.image for span in spans if span.image))
        stacks, sizes = zip(*map(_convolutions, shapes))
        self.stacks = nn.ModuleList(stacks)
        self._images = [(at, *image, shapes.index(image)) for at, _, image in spans if image]
        others = np.ones(width, dtype=bool)
        for start, stop, _ in spans:
            others[start:stop] = False
        self._others = np.flatnonzero(others)
        self.width = len(self._others) + sum(sizes[image[-1]] for image in self._images)

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        parts = [flat[:, self._others]]
        for start, height, width, channels, first, stack in self._images:
            image = flat[:, start : start + height * width * channels]
            if first:
                image = image.reshape(-1, channels, height, width)
            else:
                image = image.reshape(-1, height, width, channels).permute(0, 3, 1, 2)
            image = image.contiguous(memory_format=torch.channels_last)
            for convolution in self.stacks[stack].children():
                image = convolution(image).relu_()
            parts.append(image.permute(0, 2, 3, 1).flatten(1))
        return torch.hstack(parts).view(*x.shape[:-1], self.width)

    def arrays(self) -> dict[str, np.ndarray]:
        weights = {name: p.numpy(force=True) for name, p in self.named_parameters()}
        return weights | {"others": self._others, "images": np.array(self._images)}


def _convolutions(image: Image) -> tuple[nn.ModuleList, int]:
    """A stack for this shape, and the number of features that it gives."""
    height, width, channels, _ = image
    stack = nn.ModuleList()
    while not stack or height * width > MAX_CELLS:
        kernel = 7 if min(height, width) > LONG_SIDE else 3
        stride, padding = stride_and_padding(kernel)
        stack.append(nn.Conv2d(channels, FILTERS, kernel, stride, padding))
        height, width, channels = -(-height // stride), -(-width // stride), FILTERS
    return stack, height * width * channels
