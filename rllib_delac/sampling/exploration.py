"""How behaviour departs from the policy while training."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rllib_delac.data.keys import leaders


@dataclass(frozen=True)
class Exploration:
    """With probability `rate`, an agent acts uniformly or, `by_team`, its whole team explores.

    Teammates move toward one strategy or, `by_row`, toward one for each distinct observation.
    """

    rate: float = 0.0
    by_team: bool = False
    by_row: bool = False
    restarts: float = 0.0  # The probability, each step, that a scenario's game is reset early.

    def of_team(self, frozen: bool) -> Exploration:
        return Exploration() if frozen else self

    def behaviour(
        self,
        strategies: np.ndarray,
        masks: np.ndarray | None,
        rng: np.random.Generator,
        obs: np.ndarray | None = None,
    ) -> np.ndarray:
        """The probabilities (B, k, A) that a team acts by in B games, where its rows see `obs`."""
        if self.rate == 0:
            return strategies
        games, rows, actions = strategies.shape
        if self.by_team:
            # Independent noise almost never reaches a large team's extreme counts. Half of the
            # explorers go all the way to a random strategy, and the rest stay near the policy,
            # where the stage game must be known best.
            if self.by_row and obs is not None:
                noise = rng.standard_normal((games, rows, actions))
                noise = np.take_along_axis(noise, leaders(obs)[..., None], axis=1)
            else:
                noise = rng.standard_normal((games, 1, actions))
            noise = noise**2 + 1e-12
            explores, reach = rng.random((2, games, 1, 1))
            weight = (explores < self.rate) * np.minimum(2 * reach, 1) ** 2
        else:
            noise, weight = np.ones(actions), self.rate
        noise = noise if masks is None else noise * masks
        return strategies + weight * (noise / noise.dot(np.ones(actions))[..., None] - strategies)


def stream(seed: int, worker: int, steps: int) -> np.random.Generator:
    """The random stream of one runner's next batch.

    No two runners share one, and neither a replaced runner nor a resumed run repeats one.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(worker, steps)))
