"""Reading what a scenario's `play` returns, and naming what is wrong with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.payoffs import filled, team_mean
from team_symmetric_envs.games.rules import Outcomes

_REWARD = "the reward of {!r}"


@dataclass(frozen=True)
class Question:
    """One call of `play`, on B games."""

    scenario: str
    teams: Sequence[str]
    sizes: Mapping[str, int]
    state: Mapping[str, Ints]
    counts: Sequence[Ints]

    def read(self, answer: Any) -> Outcomes:
        paid, following = self._parts(answer)
        rewards, by_action = self._rewards(paid)

        branches = [self._branches(name, following[name]) for name in self.sizes]
        names = [name for name, own in zip(self.sizes, branches) for _ in own]
        starts = np.array(list(accumulate(map(len, branches), initial=0)))
        odds, reached = zip(*(branch for own in branches for branch in own))
        probs = self._rows(odds, names, "a probability of {!r}")
        levels = self._rows(reached, names, "the next level of {!r}")
        self._refuse(np.isnan(levels), names, "NaN as the next level of {!r}")
        self._refuse(~(probs >= -1e-12), names, "a negative or NaN probability for {!r}")
        totals = np.array([probs[a:b].sum(axis=0) for a, b in pairwise(starts.tolist())])
        fault = "next levels of {!r} whose probabilities do not sum to 1"
        self._refuse(np.abs(totals - 1) > 1e-9, list(self.sizes), fault)
        tops = np.array([[self.sizes[name] - 1.0] for name in names])
        np.minimum(np.maximum(levels, 0, out=levels), tops, out=levels)
        return Outcomes(rewards, probs, levels, starts, by_action)

    def compare(self, first: Outcomes, second: Outcomes) -> None:
        """Refuse two different answers to this question."""
        differs = np.ones(len(self.counts[0]), dtype=bool)
        if np.array_equal(first.starts, second.starts):
            close = np.isclose(np.vstack(first[:3]), np.vstack(second[:3]), rtol=1e-9, atol=1e-12)
            differs = ~close.all(axis=0)
        if first.own is not None and second.own is not None:
            differs |= ~np.isclose(first.own, second.own, rtol=1e-9, atol=1e-12).all(axis=(0, 2))
        if differs.any():
            self._fail(
                "two different answers",
                int(differs.argmax()),
                " It must draw no random numbers: return (probability, level) pairs for random "
                "moves, and mean rewards, to which the env's reward_noise can add noise.",
            )

    def _rewards(self, paid: Sequence[Any]) -> tuple[Floats, Floats | None]:
        """The `rewards` and `own` of Outcomes."""
        own, fault = None, "a NaN or infinite reward for {!r}"
        if any(map(_is_by_action, paid, self.counts)):
            own = np.array([self._by_action(team, x) for team, x in enumerate(paid)])
            self._refuse(~np.isfinite(own).all(axis=2), self.teams, fault)
            paid = list(map(team_mean, own, self.counts))
        rewards = self._rows(paid, self.teams, _REWARD)
        self._refuse(~np.isfinite(rewards), self.teams, fault)
        return rewards, own

    def _by_action(self, team: int, paid: Any) -> Floats:
        counts, width = self.counts[team], max(own.shape[1] for own in self.counts)
        if not _is_by_action(paid, counts):
            paid = self._rows([paid], [self.teams[team]], _REWARD).T
        return filled(paid, counts, width)

    def _parts(self, answer: Any) -> tuple[Sequence[Any], Mapping[str, Any]]:
        try:
            paid, following = answer
            if len(paid) == len(self.teams) and following.keys() == self.sizes.keys():
                return paid, following
        except (TypeError, ValueError, AttributeError):
            pass
        self._fail(
            "the wrong shape",
            advice=f" It must return one reward for each of {list(self.teams)}, and a next level "
            f"for each of {list(self.sizes)}.",
        )

    def _branches(self, name: str, following: Any) -> list[Any]:
        if not isinstance(following, list):
            return [(1.0, following)]
        if not following or not all(hasattr(b, "__len__") and len(b) == 2 for b in following):
            self._fail(f"a list for {name!r} that is not of (probability, level) pairs")
        return following

    def _rows(self, values: Sequence[Any], names: Sequence[str], what: str) -> Floats:
        rows = np.empty((len(names), len(self.counts[0])))
        for row, value in enumerate(values):
            try:
                rows[row] = value
            except (TypeError, ValueError):
                found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
                advice = f" Give one number, or one for each game: shape {rows.shape[1:]}."
                advice += " Own rewards have a column for each action." * (what == _REWARD)
                label = what.format(names[row])
                self._fail(f"the wrong shape or type for {label} ({found})", advice=advice)
        return rows

    def _refuse(self, faulty: np.ndarray, names: Sequence[str], fault: str) -> None:
        if np.count_nonzero(faulty):  # Quicker than `any` on small arrays.
            row, game = np.argwhere(faulty)[0]
            self._fail(fault.format(names[row]), game)

    def _fail(self, fault: str, game: int = 0, advice: str = "") -> NoReturn:
        state = {name: int(levels[game]) for name, levels in self.state.items()}
        counts = {team: own[game].tolist() for team, own in zip(self.teams, self.counts)}
        raise GameError(
            f"{self.scenario}.play returned {fault}, in the state {state} with the counts "
            f"{counts}.{advice}"
        )


def _is_by_action(paid: Any, counts: Ints) -> bool:
    numbers = isinstance(paid, np.ndarray) and paid.dtype.kind in "biuf"
    return numbers and paid.shape == counts.shape
