"""Checking what an own-state scenario's `play` returned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import Moves, OwnStateRules
from team_symmetric_envs.games.payoffs import team_mean

_TOLERANCE = 1e-6


def read_answer(
    scenario: OwnStateRules, time: Ints, counts: Sequence[Ints], answer: Any
) -> tuple[Floats, list[Moves]]:
    name, teams = f"{type(scenario).__name__}.play", scenario.roster.team_names
    try:
        paid, going = answer
        whole = len(paid) == len(going) == len(teams)
    except (TypeError, ValueError):
        whole = False
    if not whole:
        raise GameError(f"{name} must return rewards and moves, each with one entry a team.")
    labels = [f"{name}'s reward for {team!r}" for team in teams]
    own = list(map(_own_rewards, paid, counts, labels))
    means = [
        _shaped(r, time.shape, what) if x is None else team_mean(x, c.reshape(len(c), -1))
        for r, x, c, what in zip(paid, own, counts, labels)
    ]
    rewards = np.stack(means, axis=1)
    for game, team in np.argwhere(~np.isfinite(rewards))[:1]:
        raise GameError(
            f"{name} paid team {teams[team]!r} {rewards[game, team]} at time {time[game]}, with "
            f"counts {[c[game].tolist() for c in counts]}. Every reward must be a finite number."
        )
    return rewards, [
        _moves(scenario, i, time, to)._replace(paid=own[i]) for i, to in enumerate(going)
    ]


def _own_rewards(paid: Any, counts: Ints, what: str) -> Floats | None:
    """Shape (B, X * A), with 0 in the cells that nobody is in. None if the team shares one."""
    if getattr(paid, "ndim", 0) != 3:
        return None
    return np.where(counts > 0, _shaped(paid, counts.shape, what), 0).reshape(len(counts), -1)


def _moves(scenario: OwnStateRules, team: int, time: Ints, going: Any) -> Moves:
    roster, states = scenario.roster, scenario.num_states[team]
    what = f"{type(scenario).__name__}.play's move for team {roster.team_names[team]!r}"
    shape = len(time), states, roster.num_actions[team]
    branches = going if _is_pairs(going) else [(1.0, going)]
    # Branches come first until the end, since NumPy is slow along a short last axis.
    probs, targets = (
        np.array([_shaped(part, shape, what) for part in parts]) for parts in zip(*branches)
    )

    def refuse(wrong: np.ndarray, fault: str, shown: np.ndarray) -> None:
        if wrong.any():
            game, state, action = np.argwhere(wrong.any(axis=0))[0]
            raise GameError(
                f"{what} {fault}: {shown[:, game, state, action].tolist()}, at time {time[game]}, "
                f"in state {scenario.states()[team][state]!r} with action "
                f"{roster.action_names[team][action]!r}."
            )

    totals = probs.sum(axis=0, keepdims=True)
    refuse(~(np.abs(totals - 1) <= _TOLERANCE), "has probabilities that do not sum to 1", probs)
    refuse(probs < -_TOLERANCE, "has a negative probability", probs)
    exists = (targets >= 0) & (targets < states) & (targets == targets.round())
    refuse(~exists, f"goes to a state that does not exist, of 0 to {states - 1}", targets)
    probs = probs.clip(min=0)
    probs /= probs.sum(axis=0)
    flat = len(time), -1, len(branches)
    probs, targets = (np.stack(list(x), -1).reshape(flat) for x in (probs, targets))
    return Moves(probs, targets.astype(np.int64), states)


def _is_pairs(going: Any) -> bool:
    listed = isinstance(going, list) and len(going) > 0
    return listed and all(isinstance(pair, tuple) and len(pair) == 2 for pair in going)


def _shaped(values: Any, shape: tuple[int, ...], what: str) -> Floats:
    try:
        return np.broadcast_to(np.asarray(values, dtype=np.float64), shape)
    except (TypeError, ValueError):
        found = getattr(values, "shape", type(values).__name__)
        raise GameError(f"{what} must be numbers that broadcast to {shape}, not {found}.") from None
