"""Learning responses within a budget of env steps, and measuring what they gain."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from rllib_delac.evaluation.play.coverage import Coverage
from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, Record, mean_and_error
from rllib_delac.evaluation.play.learning import FEWEST_PAIRS, ROUND_BYTES, new_seed
from rllib_delac.evaluation.play.search import METHODS, Candidate, search
from rllib_delac.evaluation.play.self_test import won_back
from rllib_delac.evaluation.responders.control_variate import without
from rllib_delac.evaluation.responders.neural import Method
from rllib_delac.evaluation.responders.ridge import RidgeResponder
from rllib_delac.sampling.actors import Actor
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.memories import memory_of
from team_symmetric_envs.games.counts import Floats

# The budget must pay for this many episodes of each kind. Longer ones are cut off.
FEWEST_EPISODES = 10
NEURAL_EPISODES = 30  # With fewer of each kind, only the ridge responder learns.
SELF_TEST = 0.08


class Gain(NamedTuple):
    """What one response gained on fresh episodes. If it lost, the policy stands in with 0."""

    mean: float
    error: float  # Half a 95% interval.
    response: Deviation


class Finding(NamedTuple):
    """One team's."""

    lone: Gain  # In the deviator's own return.
    joint: Gain  # In the mean of the teammates' returns.
    overlooked: float  # An allowance for what the response had too few samples to find.
    won_back: float  # In the self-test, or NaN.
    met_rewards: bool
    thorough: bool  # See `Coverage`. Where anyone remembers, histories are too many.
    span: float  # From the lowest return that one agent met to the highest.
    unequal: bool  # Whether teammates were paid differently.


class Gains(NamedTuple):
    teams: dict[int, Finding]
    episodes: int
    paired: bool  # Whether the env repeated itself when given the same seeds and actions.
    cut_at: int | None  # Where episodes were cut off, if any were.
    steps: int


def kinds_of(info: EnvInfo, teams: Sequence[int], joint: bool) -> list[tuple[int, bool]]:
    """The team of each response, and whether the whole of it deviates."""
    whole = [(team, True) for team in teams if joint and info.spec.teams[team].size > 1]
    return [(team, False) for team in teams] + whole


def measure_gains(
    info: EnvInfo,
    actors: Sequence[Actor],
    teams: Sequence[int],
    steps: int,
    rng: np.random.Generator,
    report: Callable[[int], None] = lambda steps: None,
    *,
    joint: bool = True,
    methods: Sequence[type[Method]] = METHODS,
    self_test: bool = True,
    memory: bool = True,
) -> Gains:
    """Respond to `actors` for each of `teams`, in about `steps` env steps in all."""
    kinds = kinds_of(info, teams, joint)
    each = steps // (1 + len(kinds))
    longest = min(each // FEWEST_EPISODES, 4 * ROUND_BYTES // info.spec.step_bytes)
    with PairedEpisodes(info, max(longest, 1), actors) as play:
        play.report = report
        paired = _repeats(play, actors, new_seed(rng), steps)
        methods = methods if each >= NEURAL_EPISODES * play.mean_length else ()
        ridges = [RidgeResponder(play, team, whole, steps, rng) for team, whole in kinds]
        coverage = {team: Coverage(team) for team in teams}
        chosen = search(play, actors, ridges, methods, coverage, steps, rng, memory)
        tests, each_test = dict.fromkeys(teams, math.nan), SELF_TEST * steps / len(teams)
        for team, own in zip(teams if self_test else (), chosen):
            tests[team] = won_back(play, actors, own, each_test, rng)
        measured = _measure(play, actors, chosen, steps, rng)
    horizon, found = np.sum(play.discount ** np.arange(round(play.mean_length))), {}
    remembered = any(map(memory_of, actors)) or any(c.deviation.memory for c in chosen)
    for team, ridge, (lone, for_team, returns) in zip(teams, ridges, measured):
        # One agent's deviation is also one of its team's.
        together = [gain for kind, (gain, *_) in zip(kinds, measured) if kind == (team, True)]
        found[team] = Finding(
            lone,
            max([*together, for_team], key=lambda gain: gain.mean),
            float(horizon * ridge.overlooked),
            tests[team],
            coverage[team].met_rewards,
            coverage[team].thorough and not (remembered and play.mean_length > 1),
            float(np.ptp([*coverage[team].extremes, *returns.ravel()])),
            play.unequal[team],
        )
    return Gains(found, len(returns), paired, play.longest if play.cut else None, play.steps)


def _repeats(play: PairedEpisodes, actors: Sequence[Actor], seed: int, steps: int) -> bool:
    """Play a few episodes twice. They also show how long an episode is."""
    play.returns(actors, seed + 1, 1)
    if play.spec.worlds:  # VMAS follows its seed, and each play costs a whole batch.
        return True
    count = int(np.clip(steps / 100 / play.mean_length, 1, 16))
    first, second = (play.record(actors, seed, count) for _ in range(2))
    return all(map(np.array_equal, _outcomes(first), _outcomes(second)))


def _outcomes(record: Record) -> list[np.ndarray]:
    return [record.rewards, record.state, *record.obs]


def _measure(
    play: PairedEpisodes,
    actors: Sequence[Actor],
    chosen: Sequence[Candidate],
    steps: int,
    rng: np.random.Generator,
) -> list[tuple[Gain, Gain, Floats]]:
    """Each one's gain for its deviators and its team, and returns (E, 2) without and with it.

    A response's control variate has mean zero in the policy's episodes as in its own.
    """
    extras = [
        [one.paid, responder.control.of if responder.control else _zeros]
        for responder, one in chosen
    ]
    profiles = [
        (None, list(chain(*extras))),
        *((c.deviation, own) for c, own in zip(chosen, extras)),
    ]
    parts = list[Any]()
    # Shares of what is left, since lengths may change.
    for share in (0.95,) if play.spec.worlds else (0.2, 0.25, 0.35, 0.5, 0.95):
        count = int(share * (steps - play.steps) / len(profiles) / play.mean_length)
        if (count := max(count, 0 if parts else FEWEST_PAIRS)) > 0:
            seed = new_seed(rng)
            parts.append([play.returns(actors, seed, count, *one) for one in profiles])
    before, *afters = (np.concatenate(kind) for kind in zip(*parts))
    found, own_columns = [], np.hsplit(before[:, len(actors) :], len(chosen))
    for (_, deviation), after, own in zip(chosen, afters, own_columns):
        gained, control = (after[:, -2:] - own).T
        for_team = after[:, deviation.team] - before[:, deviation.team]
        lone, shared = (_gain(without(x, control), deviation) for x in (gained, for_team))
        found.append((lone, shared, np.column_stack([own[:, 0], after[:, -2]])))
    return found


def _gain(samples: Floats, deviation: Deviation) -> Gain:
    mean, error = map(float, mean_and_error(samples))
    kept = deviation if mean > 0 else Deviation(deviation.team, None, deviation.whole)
    return Gain(max(mean, 0.0), error, kept)


def _zeros(record: Record) -> Floats:
    return np.zeros(len(record))
