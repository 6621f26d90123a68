"""What the on-policy four learn from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rllib_delac.algorithms.policy_gradient.gaussian import log_densities
from rllib_delac.data.rows import Rows


class Samples(NamedTuple):
    """One team's N samples, one for each row and step."""

    obs: Rows
    seen: Rows  # What the critic sees.
    actions: np.ndarray
    # What they were drawn by: log probabilities (N, A), or a Gaussian's scores (N, 2 K).
    logs: np.ndarray
    advantages: np.ndarray
    targets: np.ndarray  # The critic's, standardised.
    vacant: Samples | None = None  # Steps that only the critic learns from.

    @property
    def drawn_logs(self) -> np.ndarray:
        """The log probability, or density, of each action. Shape (N,)."""
        if self.actions.ndim > 1:
            return log_densities(self.logs, self.actions)
        return self.logs[np.arange(len(self.logs)), self.actions]

    def only(self, chosen: np.ndarray) -> Samples:
        obs = self.obs.only(chosen)
        seen = obs if self.seen is self.obs else self.seen.only(chosen)
        columns = self.actions, self.logs, self.advantages, self.targets
        actions, logs, advantages, targets = (column[chosen] for column in columns)
        return Samples(obs, seen, actions, logs, advantages, targets, self.vacant)
