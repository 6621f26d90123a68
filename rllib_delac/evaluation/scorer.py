"""Scoring a policy as it trains."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rllib_delac.evaluation import budget
from rllib_delac.evaluation.metrics import (
    NearestEquilibrium,
    kl_divergence,
    payoff_mse,
    with_uniform,
)
from rllib_delac.evaluation.model import Model, find_model, find_rules, first_observations
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.sampler import Sampler
from team_symmetric_envs import StochasticTeamGame, TeamGame, regret
from team_symmetric_envs.equilibria.sampled.estimates import DRAWS, Estimate, estimate
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.rules import Rules, SizeError
from team_symmetric_envs.games.tables import Game, uniform_profile
from team_symmetric_envs.policies.networks import Network

logger = logging.getLogger(__name__)

Scores = dict[str, Any]

_PLAYED_AT_ONCE, _ONE_SHOTS_AT_ONCE = 4, 4096
# Finding the nearest equilibrium of a larger game after every iteration would slow training.
_MAX_COMPARED_CELLS = 10_000


class Scorer:
    """Regret is exact where the env has a table, and sampled for any other scenario.

    It covers the teams that learn. `opponents` has a network to stand for each fixed policy.
    """

    def __init__(self, info: EnvInfo) -> None:
        self._info, self.roster, self.model = info, info.roster, find_model(info)
        self._nearest = NearestEquilibrium(self.model.game) if self.model.game else None
        self._game: Game | Rules | None = self.model.game
        self._seen = self.model.observations
        if self._game is None and (found := find_rules(info)):
            self._game, self._seen = found
        fixed = (info.opponents or {}).items()
        differ = self._game and any(p.by_agent(self._seen[team]).shape[1] > 1 for team, p in fixed)
        if differ or (info.has_memory and not info.spec.one_step):
            # A model scores one strategy a team in each state.
            self._game, self._seen = None, first_observations(info)
            self.model = Model(None, self._seen)
        self.opponents: dict[int, Network] = {
            team: p.network(self._seen[team]) for team, p in fixed
        }
        self.latest: Scores = {}  # What `scores_at` gave last.
        self._uniform: dict[bytes, float] = {}

    @property
    def has_model(self) -> bool:
        return self._game is not None

    def strategies(self, networks: Sequence[Network]) -> Strategies:
        return self.model.strategies(networks)

    def scores_at(self, networks: Sequence[Network], steps: int, final: bool = False) -> Scores:
        """The scores to report at this point of a run. `scored_at` says when they were measured."""
        if (gap := self._steps_between_scores()) is None:
            return self.score(networks)
        if final or not self.latest or steps // gap != self.latest["scored_at"] // gap:
            scores = self._score_at(networks, steps, final)
            self.latest = scores and scores | {"scored_at": steps}
        return copy.deepcopy(self.latest)

    def _steps_between_scores(self) -> int | None:
        """None where a score is so cheap that every iteration gets one."""
        game, scenario = self._game, bool(self._info.spec.levels)
        if isinstance(game, Rules) or (scenario and isinstance(game, StochasticTeamGame)):
            return budget.steps_between_scores(game)
        return None

    def _score_at(self, networks: Sequence[Network], steps: int, final: bool) -> Scores:
        if final and isinstance(self._game, Rules):
            return self.score(networks, steps, budget.final_draws(self._game, steps))
        return self.score(networks, steps, budget.CURVE_DRAWS)

    def score(self, networks: Sequence[Network], seed: int = 0, draws: int = DRAWS) -> Scores:
        """Regret and, for a small one-shot game, KL and MSE. Empty where there is no model."""
        if not isinstance(self._game, Rules):
            return self._exact(self.strategies(networks))
        profile = tuple(net.strategies(seen) for net, seen in zip(networks, self._seen))
        return self._sampled(self._game, profile, seed, draws)

    def score_start(self, strategies: Sequence[ArrayLike] | None) -> Scores:
        """The scores of playing these strategies in every state, or else of uniform play."""
        if (game := self._game) is None:
            return {}
        start = _uniform_profile(game)
        if strategies:
            start = tuple(np.broadcast_to(x, u.shape) for x, u in zip(strategies, start))
        if isinstance(game, Rules):
            return self._sampled(game, start, 0, budget.CURVE_DRAWS)
        return self._exact(start)

    def _exact(self, strategies: Strategies) -> Scores:
        game = self.model.game
        if game is None or self._nearest is None:
            return {}
        regrets = regret(game, strategies)[self._info.learning]
        scores = self._regrets(regrets, 0.0, self._uniform_regret(strategies))
        small = isinstance(game, TeamGame) and game.num_cells <= _MAX_COMPARED_CELLS
        if small and not self._info.frozen and (nearest := self._nearest(strategies)):
            scores["kl"] = kl_divergence(nearest.strategies, strategies, game.team_sizes)
            scores["mse"] = payoff_mse(game, nearest, strategies)
        return scores

    def _sampled(self, rules: Rules, strategies: Strategies, seed: int, draws: int) -> Scores:
        try:
            rules.check_size()
            found = estimate(rules, strategies, np.random.default_rng(seed), draws)
            found = Estimate(*(x[..., self._info.learning] for x in found))
            return self._regrets(found.regret, found.worst()[1], self._uniform_regret(strategies))
        except SizeError as error:
            logger.warning("This run reports no regret. %s", error)
            self._game = None
            return {}

    def _regrets(self, regrets: Floats, error: float, uniform: float) -> Scores:
        names = [self.roster.team_names[team] for team in self._info.learning]
        return {
            "regret": float(regrets.max()),
            "team_regret": dict(zip(names, regrets.tolist())),
            "regret_error": error,
            "uniform_regret": uniform,
            "regret_estimate": float(regrets.max()) + error,
        }

    def _constant(self, strategies: Sequence[ArrayLike] | None, masked: bool) -> list[Network]:
        """Networks that play these strategies whatever they see, or else uniformly."""
        played = strategies or [np.full(a, 1 / a) for a in self.roster.num_actions]
        return [Network.constant(x, masked) for x in played]

    def _once(self, fixed: Iterable[np.ndarray], measure: Callable[[], float]) -> float:
        """The uniform policy's regret. It is measured again only if `fixed` has changed."""
        if (key := b"".join(x.tobytes() for x in fixed)) not in self._uniform:
            self._uniform = {key: float(measure())}
        return self._uniform[key]

    def _against_fixed_teams(
        self, networks: Sequence[Network], masked: bool, measure: Callable[[list[Network]], float]
    ) -> float:
        frozen, start = self._info.frozen, enumerate(self._constant(None, masked))
        fixed = (x for team in frozen for x in networks[team].arrays.values())
        return self._once(
            fixed, lambda: measure([networks[k] if k in frozen else x for k, x in start])
        )

    def _uniform_regret(self, strategies: Strategies) -> float:
        game, frozen = self._game, self._info.frozen

        def measure() -> float:
            assert game is not None
            profile = with_uniform(_uniform_profile(game), strategies, frozen)
            if isinstance(game, Rules):
                found = estimate(game, profile, np.random.default_rng(0), budget.CURVE_DRAWS).regret
            else:
                found = regret(game, profile)
            return found[self._info.learning].max()

        return self._once((strategies[team] for team in frozen), measure)

    def play(
        self,
        networks: Sequence[Network],
        longest: int,
        amount: int,
        unit: str,
        report: Callable[[int], None],
    ) -> Floats:
        """Whole episodes without exploration: each team's undiscounted return, then the length."""
        sampler = Sampler(self._info, _PLAYED_AT_ONCE, _ONE_SHOTS_AT_ONCE, for_play=True)
        sampler.report, rng = report, np.random.default_rng(0)
        play = sampler.next_episodes if unit == "episodes" else sampler.whole_episodes
        ended = play(networks, amount, longest, rng)
        sampler.close()
        if len(ended):
            return ended
        logger.warning(
            "An episode had not ended after %d steps, so the returns are NaN. Give the env a time "
            "limit, or raise the setting longest_episode.",
            longest,
        )
        return np.full((1, ended.shape[1]), np.nan)

    def table_of(self, network: Network, team: int) -> Network:
        """The same play as a table, on all that a model lets the team see, or else at the start."""
        table = {"keys": self._seen[team], "strategies": network.strategies(self._seen[team])}
        return Network("lookup", [], table, network.masked)


def _uniform_profile(game: Game | Rules) -> Strategies:
    return game.uniform_profile() if isinstance(game, Rules) else uniform_profile(game)
