"""Choosing the Scorer that knows most about an env."""

from __future__ import annotations

from rllib_delac.evaluation.game_trees import TreeScorer, tree_of
from rllib_delac.evaluation.own_states import OwnStateScorer
from rllib_delac.evaluation.scorer import Scorer
from rllib_delac.sampling.fitting import faces_function
from rllib_delac.sampling.info import EnvInfo


def scorer_for(info: EnvInfo) -> Scorer:
    if info.has_memory:
        return Scorer(info)
    # A function's teammates may differ, and regret over own states needs one strategy a team.
    if info.spec.own_states and not faces_function(info):
        return OwnStateScorer(info)
    return TreeScorer(info, tree) if (tree := tree_of(info)) else Scorer(info)
