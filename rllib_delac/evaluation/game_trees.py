"""Scoring a policy exactly on an OpenSpiel game that is small enough."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rllib_delac.evaluation.scorer import Scorer, Scores
from rllib_delac.sampling.actors import Actor, NetworkActor, policy_profile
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
        actors = policy_profile(self._info, networks)
        start = self._constant(None)
        uniform = [actors[k] if k in self._info.frozen else x for k, x in enumerate(start)]
        return self._regrets(self._of(actors), 0.0, float(self._of(uniform).max()))

    def score_start(self, strategies: Sequence[ArrayLike] | None) -> Scores:
        uniform = float(self._of(self._constant(None)).max())
        return self._regrets(self._of(self._constant(strategies)), 0.0, uniform)

    def _steps_between_scores(self) -> int:
        return _STEPS_A_SCORE + self._tree.histories

    def _of(self, actors: Sequence[Actor]) -> Floats:
        return tree_regret(self._tree, actors, self._info.spec)[self._info.learning]

    def _constant(self, strategies: Sequence[ArrayLike] | None) -> list[Actor]:
        played = strategies or [np.full(a, 1 / a) for a in self.roster.num_actions]
        return [NetworkActor(Network.constant(x, masked=True)) for x in played]
