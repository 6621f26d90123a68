"""How behaviour departs from the policy while training."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Exploration:
    """With chance `rate`, an agent acts uniformly or, `by_team`, its whole team strays together."""

    rate: float = 0.0
    by_team: bool = False

    def behaviour(
        self, strategies: np.ndarray, masks: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        """The chances that one team's agents act by in B games. Shape (B, k, A)."""
        if self.rate == 0:
            return strategies
        games, _, actions = strategies.shape
        if self.by_team:
            # Independent noise almost never reaches a large team's extreme counts. Half of the
            # strays go all the way to a random strategy, and the rest stay near the policy, where
            # the stage game must be known best.
            noise = rng.standard_normal((games, 1, actions)) ** 2 + 1e-12
            strays, reach = rng.random((2, games, 1, 1))
            weight = (strays < self.rate) * np.minimum(2 * reach, 1) ** 2
        else:
            noise, weight = np.ones(actions), self.rate
        noise = noise if masks is None else noise * masks
        return strategies + weight * (noise / noise.sum(axis=-1, keepdims=True) - strategies)


def stream(seed: int, worker: int, steps: int) -> np.random.Generator:
    """The random stream of one runner's next batch.

    No two runners share one, and neither a replaced runner nor a resumed run repeats one.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(worker, steps)))
