"""The paper's feasibility program, corrected, as a check on any profile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from team_symmetric_envs.equilibria.regret import deviation_payoffs
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.tables import TeamGame


@dataclass(frozen=True, eq=False)
class Feasibility:
    """A point of the program `u_ij + r_ij = U_i`, `r_ij >= 0`, `x_ij * r_ij = 0`.

    `best_payoffs` is U, of shape (m,), and `slacks` is r, one (A_i,) array per team. They meet the
    first two conditions by construction. `residual` is the largest `x_ij * r_ij`, in payoff units:
    zero exactly at an equilibrium.
    """

    best_payoffs: Floats
    slacks: Strategies
    residual: float


def feasibility(game: TeamGame, strategies: Sequence[ArrayLike]) -> Feasibility:
    """The smallest slacks for this profile, and how far it is from complementarity."""
    payoffs = deviation_payoffs(game, strategies)
    slacks = tuple(u.max() - u for u in payoffs)
    residual = max(float((np.asarray(x) * r).max()) for x, r in zip(strategies, slacks))
    return Feasibility(np.array([u.max() for u in payoffs]), slacks, residual)
