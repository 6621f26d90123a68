"""Scoring a policy as it trains on a scenario with own states."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from rllib_delac.evaluation.scorer import Scorer, Scores
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.equilibria.own_states.budgets import episode_work, usual_episodes
from team_symmetric_envs.equilibria.own_states.exact import MAX_WORK, work
from team_symmetric_envs.equilibria.sampled.estimates import worst_of
from team_symmetric_envs.games.counts import Floats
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
        return self._measured(self._constant(strategies, masked=False), 0, CURVE_EFFORT)

    def _steps_between_scores(self) -> int:
        rules = self._scenario
        if (exact := work(rules)) <= MAX_WORK:
            return _STEPS_A_SCORE + exact // _EXACT_WORK
        marginal = int(CURVE_EFFORT * usual_episodes(rules) * episode_work(rules))
        return _STEPS_A_SCORE + marginal // _MARGINAL_WORK

    def _score_at(self, networks: Sequence[Network], steps: int, final: bool) -> Scores:
        return self._measured(networks, steps, 1.0 if final else CURVE_EFFORT)

    def _measured(self, networks: Sequence[Network], seed: int, effort: float) -> Scores:
        uniform = self._against_fixed_teams(
            networks, False, lambda start: float(self._of(start, 0, CURVE_EFFORT)[0].max())
        )
        regret, error = self._of(networks, seed, effort)
        return self._regrets(regret, worst_of(regret, error)[1], uniform)

    def _of(self, networks: Sequence[Network], seed: int, effort: float) -> tuple[Floats, Floats]:
        answers, learning = [network.strategies for network in networks], self._info.learning
        regret, error = own_state_regret(self._scenario, answers, seed, effort)
        return regret[learning], error[learning]
