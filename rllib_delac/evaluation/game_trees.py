"""Scoring a policy exactly on an OpenSpiel game that is small enough."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rllib_delac.evaluation.scorer import Scorer, Scores
from rllib_delac.sampling.actors import Actor
from rllib_delac.sampling.fitting import policy_profile
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.game_trees import GameTree, game_tree
from team_symmetric_envs.policies.networks import Network

_STEPS_A_SCORE = 1024  # And as many more as the game has histories.


def tree_of(info: EnvInfo) -> GameTree | None:
    """Each player must be a team of its own."""
    if not info.spec.traits.takes_turns or max(info.spec.team_sizes) > 1:
        return None
    with closing(info.make_view()) as view:
        return game_tree(view.env)


def tree_regret(tree: GameTree, actors: Sequence[Actor], spec: EnvSpec) -> Floats:
    """By team, which need not be in the players' order."""
    players = [team.places[0] for team in spec.teams]
    answers = [partial(_answers, actors[team], team) for team in np.argsort(players).tolist()]
    return tree.regret(answers)[players]


def _answers(actor: Actor, team: int, seen: np.ndarray, legal: np.ndarray) -> Floats:
    obs = np.hstack([seen, legal], dtype=np.float32)[:, None]
    step = TimeStep(obs[:, 0, :0], [obs] * (team + 1), [np.ones((len(obs), 1))] * (team + 1))
    return actor.probs(step, team)[:, 0]


class TreeScorer(Scorer):
    def __init__(self, info: EnvInfo, tree: GameTree) -> None:
        super().__init__(info)
        self._tree = tree

    def score(self, networks: Sequence[Network], seed: int = 0, draws: int = 0) -> Scores:
        uniform = self._against_fixed_teams(networks, True, lambda start: self._of(start).max())
        return self._regrets(self._of(networks), 0.0, float(uniform))

    def score_start(self, strategies: Sequence[ArrayLike] | None) -> Scores:
        return self.score(self._constant(strategies, masked=True))

    def _steps_between_scores(self) -> int:
        return _STEPS_A_SCORE + self._tree.histories

    def _of(self, networks: Sequence[Network]) -> Floats:
        actors = policy_profile(self._info, networks)
        return tree_regret(self._tree, actors, self._info.spec)[self._info.learning]
