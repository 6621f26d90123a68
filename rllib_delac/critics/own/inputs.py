"""What the networks for own rewards read: one agent's view, and how many play each action."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rllib_delac.data.histories import POINTER
from rllib_delac.data.keys import leaders
from team_symmetric_envs.envs.spec import EnvSpec


def sees_alike(spec: EnvSpec) -> bool:
    """Whether teammates are always there, and all see the state."""
    return spec.traits.shared_observations and not (spec.traits.own_views or spec.own_states)


class AgentInputs:
    """Counts include the agent itself. With flows they are by own state too."""

    def __init__(self, spec: EnvSpec, recurrent: bool) -> None:
        self._spec, self.alike = spec, sees_alike(spec)
        self.pointer = POINTER * recurrent  # It begins each view, and `widths` leaves it out.
        self._hidden = 0 if self.alike or spec.sees_shares else spec.hidden_width

    def widths(self, team: int) -> tuple[int, int]:
        """Of `views`, and of `with_counts`."""
        spec, own = self._spec, self._spec.teams[team]
        cells = sum(t.num_actions * (t.own_states if spec.has_flows else 1) for t in spec.teams)
        view = spec.read_width(own) + self._hidden
        return view, view + 2 * (cells + (0 if self.alike else own.num_actions + 1))

    def views(self, team: int, obs: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Observations (N, d), and what they hide of their steps' states (N, d')."""
        seen = obs[:, : self.pointer + self._spec.read_width(self._spec.teams[team])]
        return np.hstack([seen, state[:, : self._hidden]], dtype=np.float32)

    def totals(self, counts: np.ndarray) -> np.ndarray:
        """One team's counts (B, R, A), as all agents' networks read them. Shape (B, k)."""
        return counts.reshape(len(counts), -1) if self._spec.has_flows else counts.sum(axis=1)

    def peers(self, counts: np.ndarray, obs: np.ndarray) -> np.ndarray:
        """For each row, the counts of the teammates who see the same. Shape (B, R, A)."""
        if self._spec.by_counts:
            return counts
        where, totals = (
            (np.arange(len(obs))[:, None], leaders(obs[..., self.pointer :])),
            np.zeros(counts.shape),
        )
        np.add.at(totals, where, counts)
        return totals[where]

    def with_counts(
        self, team: int, views: np.ndarray, totals: Sequence[np.ndarray], peers: np.ndarray
    ) -> np.ndarray:
        sizes = self._spec.roster.team_sizes
        parts = [(x, size) for x, size in zip(totals, sizes)]
        if not self.alike:
            parts += [(peers, sizes[team]), (peers.sum(axis=1, keepdims=True), sizes[team])]
        return np.hstack([views, *(x for part in parts for x in _coded(*part))], dtype=np.float32)


def _coded(counts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares, and logarithms, which tell small counts apart in a large team."""
    counts = counts.astype(np.float32)
    return counts * np.float32(4 / size) - 1, np.log1p(counts) * np.float32(4 / np.log1p(size)) - 2
