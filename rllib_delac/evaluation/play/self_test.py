"""A responder's self-test: how much of a known loss can it win back?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rllib_delac.data.keys import observation_keys
from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, mean_and_error
from rllib_delac.evaluation.play.learning import deviators_returns, learn
from rllib_delac.evaluation.play.search import Candidate
from rllib_delac.sampling.actors import Actor
from rllib_delac.sampling.memories import Memory, memory_of
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep, one_hot
from team_symmetric_envs.games.counts import Floats

SPOILED = 0.7  # More than half, so that playing the likeliest action wins nothing back.
CHECKING, MEASURING = 0.2, 0.3  # Shares of the test's steps. The rest are for learning.
FEWEST_EPISODES = 40


@dataclass(frozen=True)
class SpoiledActor:
    """Most of the time, it plays the allowed action that `actor` likes least."""

    actor: Actor
    team: TeamSpec

    @property
    def memory(self) -> Memory | None:
        return memory_of(self.actor)

    def probs(self, step: TimeStep, team: int) -> Floats:
        return self._spoiled(self.actor.probs(step, team), step.obs[team])

    def by_agent(self, obs: np.ndarray) -> Floats:
        return self._spoiled(self.actor.by_agent(obs), obs[:, None])

    def _spoiled(self, probs: Floats, obs: np.ndarray) -> Floats:
        actions = probs.shape[-1]
        # Ties go by the observation, or the loss would be one constant bias.
        turn = (observation_keys(obs) % np.uint64(1_000_003)).astype(int)[..., None]
        ranks = probs + 1e-9 * ((np.arange(actions) + turn) % actions)
        worst = np.where(self.team.allowed(obs), ranks, np.inf).argmin(axis=-1)
        return probs + SPOILED * (one_hot(worst, actions) - probs)


def won_back(
    play: PairedEpisodes,
    actors: Sequence[Actor],
    chosen: Candidate,
    steps: float,
    rng: np.random.Generator,
) -> float:
    """The responder's gain in a spoiled team, over that of going back to the policy.

    One whose response does not transfer learns anew. The share is NaN where `steps` show no
    clear loss, as with a policy that is as bad already.
    """
    if steps < FEWEST_EPISODES * play.mean_length:
        return math.nan
    (responder, answer), team = chosen, chosen.deviation.team
    end, spoiled = play.steps + steps, list(actors)
    spoiled[team] = SpoiledActor(actors[team], play.spec.teams[team])
    known = [Deviation(team, None, False), Deviation(team, None, False, actor=actors[team])]
    early = deviators_returns(play, spoiled, known, CHECKING * steps, rng)
    if (early[1] - early[0]).mean() <= 0:
        return math.nan
    if not responder.TRANSFERS:
        responder = type(responder)(play, team, False, int(steps), rng)
        learn(play, spoiled, [responder], end - MEASURING * steps, rng)
        answer = responder.deviation()
    deviations = [*known, answer]
    kept, restored, answered = deviators_returns(play, spoiled, deviations, end - play.steps, rng)
    loss, error = mean_and_error(np.concatenate([restored - kept, early[1] - early[0]]))
    if loss <= error:
        return math.nan
    return float(np.clip(1 + (answered - restored).mean() / loss, 0, 1))
