"""Probing an env for common payoffs and symmetry within teams."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.view import GameView, TeamView
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.games.counts import Floats, Ints

Joint = list[Ints]  # An absent agent's action is ABSENT.
ABSENT = -1
REPLAYS, _STARTS_COMPARED = 200, 48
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
    view = TeamView(env)
    return search(view, range(len(view.teams)), probes, seed)


def search(
    view: GameView, judged: Sequence[int], probes: int = 64, seed: int = 0
) -> SymmetryReport:
    """`check_symmetry`, for the `judged` teams alone."""
    rng, noisy_probes = np.random.default_rng(seed), 0
    for probe in range(probes):
        start, played = seed + probe, []
        after = view.reset(start)
        for _ in range(1 + probe % MAX_DEPTH):
            before, actions = after, random_actions(view, after, rng)
            played.append(actions)
            after = view.step(actions)
            reason = unequal_rewards(view, before, after, judged)
            if reason := reason or _unequal_masks(view, before, judged):
                return _report(view, reason, start, played, None, probe)
            if after.done:
                break
        shuffled = [
            _rotated(own.reshape(team.size, -1), rng).ravel() if index in judged else own
            for index, (team, own) in enumerate(zip(view.teams, actions))
        ]
        replayer = _Replayer(view, judged, played[:-1], before)
        outcome, replayed = replayer.outcome(after), replayer.replay(start, shuffled)
        if replayed is None or _close(outcome, replayed).all() or noisy_probes >= 8:
            continue
        differs = replayer.differs_on_average(start, actions, shuffled)
        if differs is not None and not differs.any():
            noisy_probes += 1
            continue
        changed = ~_close(outcome, replayed) if differs is None else differs
        what = "rewards" if changed[: len(judged)].any() else "next state or observations"
        reason = f"swapping teammates' actions changes the {what}"
        return _report(view, reason, start, played, shuffled, probe)
    return SymmetryReport(None, probes)


def random_actions(view: GameView, step: TimeStep, rng: np.random.Generator) -> Joint:
    teams = zip(_masks(view, step), step.agents)
    return [np.where(present, draw(mask.astype(float), rng), ABSENT) for mask, present in teams]


def unequal_rewards(
    view: GameView, before: TimeStep, after: TimeStep, judged: Sequence[int]
) -> str | None:
    """Says so if teammates who acted were paid differently."""
    for team in judged:
        if not _close(paid := after.rewards[team][before.agents[team]], paid[:1]).all():
            name = view.teams[team].name
            some = paid[:: view.teams[team].rows_each][:8].tolist()
            return f"teammates in {name!r} get different rewards: {some}"
    return None


def _masks(view: GameView, step: TimeStep) -> list[np.ndarray]:
    return [team.allowed(obs) for team, obs in zip(view.teams, step.obs)]


def _rotated(actions: Ints, rng: np.random.Generator) -> Ints:
    """Shape (n, K): each agent's rows move together."""
    present, rotated = actions[:, 0] != ABSENT, actions.copy()
    rotated[present] = np.roll(actions[present], rng.integers(1, max(2, present.sum())), axis=0)
    return rotated


def _close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Most are equal, and `isclose` costs more than a small env's step."""
    equal = a == b
    return equal if equal.all() else np.isclose(a, b, rtol=1e-5, atol=1e-9, equal_nan=True)


def _unequal_masks(view: GameView, step: TimeStep, judged: Sequence[int]) -> str | None:
    for team in judged:
        own = view.teams[team]
        masks = own.allowed(step.obs[team])[step.agents[team]]
        masks = masks.reshape(-1, own.rows_each * own.num_actions)
        if (masks != masks[:1]).any():
            return f"teammates in {view.teams[team].name!r} have different action masks"
    return None


@dataclass(frozen=True)
class _Replayer:
    """Plays `history` again, to try other actions where it led to `before`."""

    view: GameView
    judged: Sequence[int]
    history: list[Joint]
    before: TimeStep

    def outcome(self, step: TimeStep) -> Floats:
        """Rewards, then all that follows. Sorting lets teammates' observations trade places."""
        rewards = np.take(step.team_rewards, self.judged)
        ends = [step.terminated, step.truncated, *(team.sum() for team in step.agents)]
        obs = [np.sort(team, axis=0).ravel() for team in step.obs]
        return np.concatenate([rewards, ends, step.state, *obs])

    def replay(self, seed: int, actions: Joint) -> Floats | None:
        """The outcome of `actions`. None if this seed does not lead to `before`."""
        step = self.view.reset(seed)
        for joint in self.history:
            if not all(map(_playable, joint, _masks(self.view, step), step.agents)):
                return None
            if (step := self.view.step(joint)).done:
                return None
        shown = ([own.state, *own.obs, *own.agents] for own in (step, self.before))
        return self.outcome(self.view.step(actions)) if all(map(np.array_equal, *shown)) else None

    def _start(self, seed: int) -> int:
        step = self.view.reset(seed)
        return hash(b"".join(part.tobytes() for part in (step.state, *step.obs)))

    def differs_on_average(self, seed: int, first: Joint, second: Joint) -> Any:
        """Which entries of the outcome have different means. None if the same seed settles it."""
        starts = {self._start(seed + k) for k in range(_STARTS_COMPARED)}
        if len(starts) == _STARTS_COMPARED:  # No other seed will lead to the same step.
            return None
        samples = []
        for actions in (first, second):
            outcomes = (self.replay(seed + k, actions) for k in range(REPLAYS))
            samples.append(np.array([outcome for outcome in outcomes if outcome is not None]))
        if min(map(len, samples)) <= 1:
            return None
        error = np.sqrt(sum(sample.var(axis=0, ddof=1) / len(sample) for sample in samples))
        means = [sample.mean(axis=0) for sample in samples]
        enough = min(map(len, samples)) >= 20
        return enough & (np.abs(means[0] - means[1]) > SIGNIFICANT * error) & ~_close(*means)


def _playable(actions: Ints, masks: np.ndarray, present: np.ndarray) -> bool:
    return bool(((actions != ABSENT) == present).all() and masks[present, actions[present]].all())


def _report(
    view: GameView, reason: str, seed: int, played: list[Joint], shuffled: Joint | None, probe: int
) -> SymmetryReport:
    def by_agent(joint: Joint) -> dict[Any, Any]:
        return {
            agent: action if team.axes else int(action)
            for team, chosen in zip(view.teams, joint)
            for agent, action, index in zip(
                team.agents, team.actions(chosen), chosen[:: team.rows_each]
            )
            if index != ABSENT
        }

    *history, actions = map(by_agent, played)
    permuted = None if shuffled is None else by_agent(shuffled)
    return SymmetryReport(Counterexample(reason, seed, history, actions, permuted), probe + 1)
