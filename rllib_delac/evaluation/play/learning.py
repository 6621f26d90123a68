"""Rounds of play in which responders learn, and the choice among what they learned."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, Record, mean_and_error
from rllib_delac.evaluation.responders.base import Responder
from rllib_delac.sampling.actors import Actor
from team_symmetric_envs.games.counts import Floats

ROUND_STEPS, ROUND_BYTES = 64, 2**27
FEWEST_PAIRS = 3
RACE = 0.3  # In this last share of the rounds, all responders meet the same episodes.

# It is shown each record, with the deviation that was played in it and whose it was, if any.
Listener = Callable[[Record, Deviation | None, Responder | None], None]


def learn(
    play: PairedEpisodes,
    actors: Sequence[Actor],
    responders: Sequence[Responder],
    until: float,
    rng: np.random.Generator,
    listen: Listener = lambda *_: None,
) -> list[Floats]:
    """For responders of one class, `until` `play` has made that many steps.

    Gives what each one's deviators earned (E,) as they explored, in the last rounds.
    """
    first, earned = responders[0], [list[Floats]() for _ in responders]
    kinds = first.PAIRED + len(responders)
    each = (until - play.steps) / kinds
    # An env that is a batch takes as long for one episode as for many.
    episodes = max(2, play.spec.worlds / 4)
    rounds = np.clip(each // max(ROUND_STEPS, episodes * play.mean_length), 1, first.rounds(each))
    rounds = int(max(rounds, each * play.spec.step_bytes // ROUND_BYTES))
    for done in range(rounds):
        count = max(1, int((until - play.steps) / (rounds - done) / kinds / play.mean_length))
        seed, progress = new_seed(rng), done / rounds
        original = play.record(actors, seed, count) if first.PAIRED else None
        if original is not None:
            listen(original, None, None)
        racing = (done + 1) / rounds > 1 - RACE
        for responder, own in zip(responders, earned):
            exploration = responder.exploration(progress)
            seed = seed if racing or first.PAIRED else new_seed(rng)
            listen(
                explored := play.record(actors, seed, count, exploration), exploration, responder
            )
            responder.learn(explored, None if exploration.whole else original, progress)
            if racing:
                paid = play.discount**explored.time * exploration.paid(explored)
                own.append(np.bincount(explored.episode, paid).astype(float))
    return [np.concatenate(own) for own in earned]


def deviators_returns(
    play: PairedEpisodes,
    actors: Sequence[Actor],
    deviations: Sequence[Deviation],
    steps: float,
    rng: np.random.Generator,
) -> list[Floats]:
    """What the deviators of each earn (E,), on the same new episodes, in about `steps` in all."""
    count, seed = max(int(steps / len(deviations) / play.mean_length), FEWEST_PAIRS), new_seed(rng)
    return [play.returns(actors, seed, count, one, [one.paid])[:, -1] for one in deviations]


def beats(challenger: Floats, favourite: Floats) -> bool:
    """Whether paired returns are higher by about a standard error. Noise should seldom decide."""
    mean, error = mean_and_error(challenger - favourite)
    return bool(mean > error / 2)


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))
