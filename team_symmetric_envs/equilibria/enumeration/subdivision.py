"""Locating every equilibrium when no team has more than two actions.

The gain from playing the first action is a polynomial in the teams' probabilities, and the table's
differences are its Bernstein coefficients. They bound the polynomial over a box. Halving boxes,
and dropping those whose bounds rule out an equilibrium, therefore cannot lose one.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import comb

from team_symmetric_envs.games.counts import Floats

HALVINGS = 20
MAX_BOXES = 512
MAX_COEFFICIENTS = 4_000_000
ROUNDING = 1e-13


def candidates(payoffs: Floats, own_payoffs: bool = False) -> tuple[Floats, bool]:
    """Points that cover all equilibria, as each team's probability of its second action.

    `payoffs` has shape (m, C_1, ..., C_m) and a last axis if `own_payoffs`, and lies in [0, 1].
    The flag says whether every box shrank to a point, which a continuum prevents.
    """
    first, second = (payoffs[..., 0], payoffs[..., 1]) if own_payoffs else (payoffs, payoffs)
    gains = [np.delete(first[i], -1, i) - np.delete(second[i], 0, i) for i in range(len(payoffs))]
    choices = [(0.0, 1.0, None) if counts > 1 else (0.0,) for counts in first.shape[1:]]
    found = [_on_support(gains, support) for support in product(*choices)]
    return np.vstack([points for points, _ in found]), all(sharp for _, sharp in found)


def _on_support(gains: list[Floats], support: tuple[float | None, ...]) -> tuple[Floats, bool]:
    """`support` holds each team's fixed probability, or None where the team mixes."""
    mixing = [team for team, prob in enumerate(support) if prob is None]
    face = tuple(slice(None) if prob is None else -int(prob) for prob in support)
    bounds = {team: gain[face][None] for team, gain in enumerate(gains) if gain.size}
    centres = np.array([[0.5 if prob is None else prob for prob in support]])
    for step in range(HALVINGS * len(mixing) + 1):
        possible = np.ones(len(centres), dtype=bool)
        for team, bound in bounds.items():
            flat = bound.reshape(len(centres), -1)
            if support[team] != 1:
                possible &= flat.max(axis=1) >= -ROUNDING
            if support[team] != 0:
                possible &= flat.min(axis=1) <= ROUNDING
        centres, bounds = centres[possible], {t: b[possible] for t, b in bounds.items()}
        if len(centres) == 0 or step == HALVINGS * len(mixing):
            break
        if len(centres) > MAX_BOXES or sum(b.size for b in bounds.values()) > MAX_COEFFICIENTS:
            return centres[:: max(1, len(centres) // 64)], False
        level, axis = divmod(step, len(mixing))
        shift = np.eye(len(support))[mixing[axis]] / 2 ** (level + 2)
        centres = np.vstack([centres - shift, centres + shift])
        bounds = {team: _halve(bound, axis + 1) for team, bound in bounds.items()}
    return centres, True


def _halve(coefficients: Floats, axis: int) -> Floats:
    """De Casteljau's split: the lower halves' coefficients, then the upper halves'."""
    last, lower = coefficients.swapaxes(axis, -1), _lower_half(coefficients.shape[axis])
    return np.concatenate([last @ lower, last @ lower[::-1, ::-1]]).swapaxes(axis, -1)


@lru_cache(maxsize=16)
def _lower_half(size: int) -> Floats:
    k = np.arange(size)
    return comb(k, k[:, None]) / 2.0**k
