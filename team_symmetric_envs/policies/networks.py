"""A team's trained policy as NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.graph import run_graph
from team_symmetric_envs.policies.inputs import encode_images, normalise

ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "Tanh": np.tanh,
    "ReLU": lambda x: np.maximum(x, 0),
    "SiLU": lambda x: x * expit(x),
    "ELU": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
}
INPUT_LAYERS = {"Normaliser": normalise, "ImageEncoder": encode_images, "Graph": run_graph}


LOG_DEVIATIONS = -5.0, 1.0  # The range of a Gaussian head's.


@dataclass(frozen=True)
class Network:
    """`head` is how outputs become a strategy: "softmax", "greedy", or "lookup" in a table.

    A "gaussian" head gives each axis's mean, and then each one's log deviation.

    `layers` lists "Linear", activations and input layers by name. Linear layer k has the arrays
    `weight{k}` and `bias{k}`, and an input layer's arrays begin with its name. A lookup table has
    the arrays `keys` and `strategies` instead.

    A recurrent one has a `memory`, whose head is "lstm". Its layer "Recall" puts that LSTM's output
    after the inputs. Methods take the LSTM's state as `held`, once it has read these features. With
    None, they are at an episode's first step.
    """

    head: str
    layers: list[str]
    arrays: Mapping[str, np.ndarray]
    masked: bool
    reads: int | None = None  # The inputs that it was trained on, if a mask has since come or gone.
    memory: Network | None = None

    @classmethod
    def constant(cls, strategy: Any, masked: bool = False) -> Network:
        """It plays this strategy whatever it sees."""
        table = {"keys": np.zeros((1, 1)), "strategies": np.array([strategy])}
        return cls("lookup", [], table, masked, reads=1)

    def copy(self) -> Network:
        arrays = {name: array.copy() for name, array in self.arrays.items()}
        return replace(self, arrays=arrays, memory=self.memory and self.memory.copy())

    @property
    def state_width(self) -> int:
        """Of an LSTM: its output, and then its cells."""
        return 2 * self.arrays["recurrent_weight"].shape[1]

    def remember(self, features: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """One step of an LSTM. Its state is zero at first. Shape (B, 2 H)."""
        if before is None:
            before = np.zeros((len(features), self.state_width), np.float32)
        size, arrays = before.shape[1] // 2, self.arrays
        sums = before[:, :size] @ arrays["recurrent_weight"].T + arrays["recurrent_bias"]
        sums = (sums + self.outputs(features)).reshape(len(sums), 4, size)
        write, keep, _, show = (np.tanh(sums / 2) / 2 + 0.5).swapaxes(0, 1)
        cells = keep * before[:, size:] + write * np.tanh(sums[:, 2])
        return np.hstack([show * np.tanh(cells), cells], dtype=np.float32)

    def strategies(self, features: np.ndarray, held: np.ndarray | None = None) -> Floats:
        """Shape (B, d) -> (B, A). If `masked`, the last A features are the action mask."""
        if self.head == "gaussian":
            return self._mass_in_bins(features, held)
        scores = self.outputs(features, held).astype(np.float64)
        if self.masked:
            scores = np.where(features[:, -scores.shape[1] :] > 0, scores, -np.inf)
        if self.head == "greedy":
            return np.eye(scores.shape[1])[scores.argmax(axis=1)]
        # SciPy's softmax costs more in its checks than a small network does.
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def gaussians(
        self, features: np.ndarray, held: np.ndarray | None = None
    ) -> tuple[Floats, Floats]:
        """Each axis's mean and deviation (B, K), where a Box runs from -1 to 1."""
        means, logs = np.hsplit(self.outputs(features, held).astype(np.float64), 2)
        return means, np.exp(logs.clip(*LOG_DEVIATIONS))

    def _mass_in_bins(self, features: np.ndarray, held: np.ndarray | None) -> Floats:
        """The probability that a row's action is nearest each of the bins that its mask allows."""
        (means, deviations), masks = self.gaussians(features, held), features[:, self.reads :]
        bins = masks.shape[1] // means.shape[1]
        edges = np.linspace(-1, 1, 2 * bins - 1)[1::2]
        below = ndtr((edges - means[..., None]) / deviations[..., None])
        mass = (np.diff(below, prepend=0, append=1).reshape(masks.shape) + 1e-300) * masks
        return mass / mass.sum(axis=1, keepdims=True)

    def outputs(self, features: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """The logits or Q-values, before any mask."""
        scores = features[:, : self.reads]
        if self.reads and (missing := self.reads - scores.shape[1]):
            scores = np.pad(scores, [(0, 0), (0, missing)], constant_values=1)
        if self.head == "lookup":
            scores = np.log(_look_up(scores, **self.arrays) + 1e-300)
        else:
            for k, layer in enumerate(self.layers):
                if layer == "Linear":
                    scores = scores @ self.arrays[f"weight{k}"].T + self.arrays[f"bias{k}"]
                elif self.memory and layer == "Recall":
                    held = self.memory.remember(features) if held is None else held
                    scores = np.hstack([scores, held[:, : self.memory.state_width // 2]])
                elif layer in INPUT_LAYERS:
                    own = {name.removeprefix(f"{layer}."): a for name, a in self.arrays.items()}
                    scores = INPUT_LAYERS[layer](scores, own)
                else:
                    scores = ACTIVATIONS[layer](scores)
        return scores


def _look_up(features: np.ndarray, keys: np.ndarray, strategies: np.ndarray) -> Floats:
    """The mean strategy of the nearest keys."""
    keys = keys.astype(np.float64)
    distances = (keys**2).sum(axis=1) - 2 * features @ keys.T
    nearest = distances <= distances.min(axis=1, keepdims=True) + 1e-9
    return nearest @ strategies / nearest.sum(axis=1, keepdims=True)
