"""Probing an env for common payoffs and symmetry within teams."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.view import Sight, Step, TeamView
from team_symmetric_envs.games.counts import Floats, Ints

Joint = list[Ints]  # An absent agent's action is ABSENT.
ABSENT = -1
REPLAYS = 200
MAX_DEPTH = 12
SIGNIFICANT = 5.0


@dataclass(frozen=True)
class Counterexample:
    """To see it again: `reset(seed=seed)`, step through `history`, then step with `actions`.

    `permuted` is `actions` shuffled within teams, or None if one step alone shows the fault.
    """

    reason: str
    seed: int
    history: list[dict[Any, int]]
    actions: dict[Any, int]
    permuted: dict[Any, int] | None

    def __str__(self) -> str:
        shuffled = f" against {self.permuted}" if self.permuted else ""
        where = f"seed {self.seed}, step {len(self.history)}, actions {self.actions}{shuffled}"
        return f"{self.reason} ({where})"


@dataclass(frozen=True)
class SymmetryReport:
    """True when no counterexample was found. That is evidence, not proof."""

    counterexample: Counterexample | None
    probes: int

    def __bool__(self) -> bool:
        return self.counterexample is None


def check_symmetry(env: Any, probes: int = 64, seed: int = 0) -> SymmetryReport:
    """Replay random episodes of an env with `.teams`, with one step's actions shuffled in teams.

    Teammates must get equal rewards and masks, and the shuffle must change neither rewards nor
    what comes next. Where the env is random, a change counts only if it is significant over
    replays. The check resets and steps `env`.
    """
    view, rng = TeamView(env), np.random.default_rng(seed)
    noisy_probes = 0
    for probe in range(probes):
        start, played = seed + probe, []
        sight = view.reset(start)
        for _ in range(1 + probe % MAX_DEPTH):
            before, actions = sight, random_actions(view, sight, rng)
            played.append(actions)
            step = view.step(actions)
            if reason := unequal_rewards(view, before, step) or _unequal_masks(view, before):
                return _report(view, reason, start, played, None, probe)
            sight = step.sight
            if step.terminated or step.truncated:
                break
        shuffled = [_rotated(team, rng) for team in actions]
        replay = _replay(view, start, played[:-1], before, shuffled)
        if replay is None or _close(_outcome(step), replay).all() or noisy_probes >= 8:
            continue
        differs = _differs_on_average(view, start, played, before, shuffled)
        if differs is not None and not differs.any():
            noisy_probes += 1
            continue
        changed = ~_close(_outcome(step), replay) if differs is None else differs
        what = "rewards" if changed[: len(view.teams)].any() else "next state or observations"
        reason = f"swapping teammates' actions changes the {what}"
        return _report(view, reason, start, played, shuffled, probe)
    return SymmetryReport(None, probes)


def random_actions(view: TeamView, sight: Sight, rng: np.random.Generator) -> Joint:
    teams = zip(view.masks(sight), sight.present)
    return [np.where(present, draw(mask.astype(float), rng), ABSENT) for mask, present in teams]


def unequal_rewards(view: TeamView, before: Sight, step: Step) -> str | None:
    """Says so if teammates who acted were paid differently."""
    for name, rewards, present in zip(view.teams, step.rewards, before.present):
        if not _close(paid := rewards[present], paid[:1]).all():
            return f"teammates in {name!r} get different rewards: {paid[:8].tolist()}"
    return None


def _rotated(actions: Ints, rng: np.random.Generator) -> Ints:
    present, rotated = actions != ABSENT, actions.copy()
    rotated[present] = np.roll(actions[present], rng.integers(1, max(2, present.sum())))
    return rotated


def _close(a: Any, b: Any) -> Any:
    return np.isclose(a, b, rtol=1e-5, atol=1e-9, equal_nan=True)


def _unequal_masks(view: TeamView, before: Sight) -> str | None:
    for name, masks, present in zip(view.teams, view.masks(before), before.present):
        if (masks[present] != masks[present][:1]).any():
            return f"teammates in {name!r} have different action masks"
    return None


def _outcome(step: Step) -> Floats:
    """Rewards, then all that follows. Sorting lets teammates' observations trade places."""
    seen = [np.sort(team, axis=0).ravel() for team in step.sight.observations]
    ends = [step.terminated, step.truncated, *(team.sum() for team in step.going)]
    return np.concatenate([step.team_rewards, ends, step.sight.state, *seen])


def _replay(
    view: TeamView, seed: int, history: list[Joint], before: Sight, actions: Joint
) -> Floats | None:
    """The outcome of `actions` after `history`. None if this seed does not lead to `before`."""
    sight = view.reset(seed)
    for joint in history:
        if not all(map(_playable, joint, view.masks(sight), sight.present)):
            return None
        step = view.step(joint)
        if step.terminated or step.truncated:
            return None
        sight = step.sight
    return _outcome(view.step(actions)) if np.array_equal(sight.flat(), before.flat()) else None


def _playable(actions: Ints, masks: np.ndarray, present: np.ndarray) -> bool:
    return bool(((actions != ABSENT) == present).all() and masks[present, actions[present]].all())


def _differs_on_average(
    view: TeamView, seed: int, played: list[Joint], before: Sight, shuffled: Joint
) -> Any:
    """Which entries of the outcome have different means. None if the same seed settles it."""
    samples = []
    for actions in (played[-1], shuffled):
        outcomes = (_replay(view, seed + k, played[:-1], before, actions) for k in range(REPLAYS))
        samples.append(np.array([outcome for outcome in outcomes if outcome is not None]))
    if min(map(len, samples)) <= 1:
        return None
    error = np.sqrt(sum(sample.var(axis=0, ddof=1) / len(sample) for sample in samples))
    means = [sample.mean(axis=0) for sample in samples]
    enough = min(map(len, samples)) >= 20
    return enough & (np.abs(means[0] - means[1]) > SIGNIFICANT * error) & ~_close(*means)


def _report(
    view: TeamView, reason: str, seed: int, played: list[Joint], shuffled: Joint | None, probe: int
) -> SymmetryReport:
    def by_agent(joint: Joint) -> dict[Any, int]:
        teams = zip(view.teams.values(), joint, view.first_actions)
        return {
            agent: int(action) + first
            for team, chosen, first in teams
            for agent, action in zip(team, chosen)
            if action != ABSENT
        }

    *history, actions = map(by_agent, played)
    permuted = None if shuffled is None else by_agent(shuffled)
    return SymmetryReport(Counterexample(reason, seed, history, actions, permuted), probe + 1)
