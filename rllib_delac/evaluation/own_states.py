"""Scoring a policy as it trains on a scenario with own states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rllib_delac.evaluation.scorer import Scorer, Scores
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.equilibria.own_states.exact import MAX_WORK, work
from team_symmetric_envs.equilibria.own_states.marginal import episode_work, usual_episodes
from team_symmetric_envs.equilibria.sampled.estimates import Estimate
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.own_states import own_state_regret

CURVE_EFFORT = 1 / 8  # Of the final score's episodes.
# What each step of training pays for, in each measure's own unit of work.
_EXACT_WORK, _MARGINAL_WORK, _STEPS_A_SCORE = 6000, 30, 4096


class OwnStateScorer(Scorer):
    def __init__(self, info: EnvInfo) -> None:
        super().__init__(info)
        self._scenario = info.make_env().scenario

    @property
    def has_model(self) -> bool:
        return True

    def score(self, networks: Sequence[Network], seed: int = 0, draws: int = 0) -> Scores:
        return self._measured(networks, seed, 1.0)

    def score_start(self, strategies: Sequence[ArrayLike] | None) -> Scores:
        return self._measured(self._constant(strategies), 0, CURVE_EFFORT)

    def _steps_between_scores(self) -> int:
        rules = self._scenario
        if (exact := work(rules)) <= MAX_WORK:
            return _STEPS_A_SCORE + exact // _EXACT_WORK
        marginal = int(CURVE_EFFORT * usual_episodes(rules) * episode_work(rules))
        return _STEPS_A_SCORE + marginal // _MARGINAL_WORK

    def _score_at(self, networks: Sequence[Network], steps: int, final: bool) -> Scores:
        return self._measured(networks, steps, 1.0 if final else CURVE_EFFORT)

    def _measured(self, networks: Sequence[Network], seed: int, effort: float) -> Scores:
        frozen = self._info.frozen
        against = b"".join(x.tobytes() for team in frozen for x in networks[team].arrays.values())
        if against not in self._uniform:
            start = [networks[i] if i in frozen else x for i, x in enumerate(self._constant())]
            self._uniform = {against: self._estimate(start, 0, CURVE_EFFORT).worst()[0]}
        found = self._estimate(networks, seed, effort)
        return self._regrets(found.regret, found.worst()[1], self._uniform[against])

    def _estimate(self, networks: Sequence[Network], seed: int, effort: float) -> Estimate:
        answers, learning = [network.strategies for network in networks], self._info.learning
        regret, error = own_state_regret(self._scenario, answers, seed, effort)
        return Estimate(regret[learning], error[learning], values=np.zeros(0))

    def _constant(self, strategies: Sequence[ArrayLike] | None = None) -> list[Network]:
        """Networks that play these strategies whatever they see, or else uniformly."""
        played = strategies or [np.full(a, 1 / a) for a in self.roster.num_actions]
        return [Network.constant(x) for x in played]
