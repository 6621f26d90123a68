"""Learning responses within a budget of env steps, and measuring what they gain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import t as student

from rllib_delac.evaluation.play.episodes import Adjust, PairedEpisodes, Record
from rllib_delac.evaluation.responders.base import Responder
from rllib_delac.evaluation.responders.control_variate import without
from rllib_delac.evaluation.responders.ridge import RidgeResponder
from rllib_delac.sampling.actors import Actor
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.games.counts import Floats

LEARNING = 0.6  # The share of the budget that is not left for measuring.
ROUNDS, ROUND_STEPS, ROUND_BYTES = 12, 64, 2**27
# The budget must pay for this many episodes of each kind. Longer ones are cut off.
FEWEST_EPISODES, FEWEST_PAIRS = 10, 3


class Gain(NamedTuple):
    """What one response gained on fresh episodes."""

    mean: float
    error: float  # Half a 95% interval.
    overlooked: float  # An allowance for what the response had too few samples to find.
    response: Adjust


class Gains(NamedTuple):
    lone: dict[int, Gain]  # By team.
    joint: dict[int, Gain]
    returns: Floats  # (E, m): the policy's own.
    paired: bool  # Whether the env repeated itself when given the same seeds and actions.
    cut_at: int | None  # Where episodes were cut off, if any were.
    steps: int


def measure_gains(
    info: EnvInfo,
    actors: Sequence[Actor],
    teams: Sequence[int],
    steps: int,
    rng: np.random.Generator,
    joint: bool = True,
    report: Callable[[int], None] = lambda steps: None,
    responder: type[Responder] = RidgeResponder,
) -> Gains:
    """Respond to `actors` for each of `teams`, in about `steps` env steps in all."""
    kinds = [(team, False) for team in teams]
    kinds += [(team, True) for team in teams if joint and info.spec.teams[team].size > 1]
    longest = min(
        steps // (FEWEST_EPISODES * (1 + len(kinds))), 4 * ROUND_BYTES // info.spec.step_bytes
    )
    with PairedEpisodes(info, max(longest, 1), actors) as play:
        play.report = report
        paired = _repeats(play, actors, _seed(rng), steps)
        responders = [responder(play, team, whole, steps, rng) for team, whole in kinds]
        _learn(play, actors, responders, int(LEARNING * steps), rng)
        returns, *changed = _fresh_returns(play, actors, responders, steps, rng)
    horizon = np.sum(play.discount ** np.arange(round(play.mean_length)))
    found: dict[bool, dict[int, Gain]] = {False: {}, True: {}}
    own_controls = iter(returns[:, info.roster.num_teams :].T)
    for (team, whole), own, theirs in zip(kinds, responders, changed):
        gained = theirs[:, team] - returns[:, team]
        if own.control:
            gained = without(gained, theirs[:, -1] - next(own_controls))
        mean, error = mean_and_error(gained)
        overlooked = float(horizon * own.overlooked)
        found[whole][team] = Gain(float(mean), float(error), overlooked, own.deviation().adjust)
    cut_at = play.longest if play.cut else None
    returns = returns[:, : info.roster.num_teams]
    return Gains(found[False], found[True], returns, paired, cut_at, play.steps)


def mean_and_error(samples: Floats) -> tuple[Floats, Floats]:
    """Over the first axis: the mean, and half its 95% interval by Student's t."""
    count = len(samples)
    reach = student.ppf(0.975, count - 1) / count**0.5
    return samples.mean(axis=0), reach * samples.std(axis=0, ddof=1)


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


def _learn(
    play: PairedEpisodes,
    actors: Sequence[Actor],
    responders: Sequence[Responder],
    steps: int,
    rng: np.random.Generator,
) -> None:
    kinds = 1 + len(responders)
    each = (steps - play.steps) / kinds
    # An env that is a batch takes as long for one episode as for many.
    episodes = max(2, play.spec.worlds / 4)
    rounds = np.clip(each // max(ROUND_STEPS, episodes * play.mean_length), 1, ROUNDS)
    rounds = int(max(rounds, each * play.spec.step_bytes // ROUND_BYTES))
    for done in range(rounds):
        count = max(1, int((steps - play.steps) / (rounds - done) / kinds / play.mean_length))
        seed, progress = _seed(rng), done / rounds
        original = play.record(actors, seed, count)
        for responder in responders:
            exploration = responder.exploration(progress)
            explored = play.record(actors, seed, count, exploration)
            responder.learn(explored, None if exploration.whole else original, progress)


def _fresh_returns(
    play: PairedEpisodes,
    actors: Sequence[Actor],
    responders: Sequence[Responder],
    steps: int,
    rng: np.random.Generator,
) -> list[Floats]:
    """The policy's returns (E, m), then each response's on the same seeds.

    A response's control variate is a further column, and the policy has one for each of those.
    """
    controls = [[responder.control.of] if responder.control else [] for responder in responders]
    changes = [None, *(responder.deviation() for responder in responders)]
    deviations = list(zip(changes, [[control for one in controls for control in one], *controls]))
    parts = list[Any]()
    # Shares of what is left, since lengths may change.
    for share in (0.95,) if play.spec.worlds else (0.2, 0.25, 0.35, 0.5, 0.95):
        count = int(share * (steps - play.steps) / len(deviations) / play.mean_length)
        if (count := max(count, 0 if parts else FEWEST_PAIRS)) > 0:
            seed = _seed(rng)
            parts.append([play.returns(actors, seed, count, *one) for one in deviations])
    return [np.concatenate(kind) for kind in zip(*parts)]


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))
