"""What the on-policy four learn from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rllib_delac.data.rows import Rows


class Samples(NamedTuple):
    """One team's N samples, one for each row and step."""

    obs: Rows
    seen: Rows  # What the critic sees.
    actions: np.ndarray
    logs: np.ndarray  # (N, A): the log probabilities that they were drawn by.
    advantages: np.ndarray
    targets: np.ndarray  # The critic's, standardised.
    vacant: Samples | None = None  # Steps that only the critic learns from.

    def only(self, chosen: np.ndarray) -> Samples:
        obs = self.obs.only(chosen)
        seen = obs if self.seen is self.obs else self.seen.only(chosen)
        columns = self.actions, self.logs, self.advantages, self.targets
        actions, logs, advantages, targets = (column[chosen] for column in columns)
        return Samples(obs, seen, actions, logs, advantages, targets, self.vacant)
