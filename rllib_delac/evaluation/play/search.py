"""Sharing a budget among responders, and choosing each kind of response."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rllib_delac.evaluation.play.coverage import Coverage
from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, Record
from rllib_delac.evaluation.play.learning import beats, deviators_returns, learn
from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.base import Responder
from rllib_delac.evaluation.responders.dyna import Dyna
from rllib_delac.evaluation.responders.neural import Method, NeuralResponder
from rllib_delac.evaluation.responders.remembering import Remembering
from rllib_delac.evaluation.responders.vtrace import VTrace
from rllib_delac.sampling.actors import Actor
from team_symmetric_envs.envs.spec import MANY_ACTIONS

METHODS: tuple[type[Method], ...] = Dyna, VTrace


class Shares(NamedTuple):
    """Of the budget. The rest is for the self-test and for measuring."""

    ridge: float
    neural: float
    choosing: float


RIDGE_ONLY, RIDGE_FIRST = Shares(0.6, 0, 0), Shares(0.48, 0.08, 0.04)
NEURAL_FIRST = Shares(0.12, 0.6, 0.04)


class Candidate(NamedTuple):
    responder: Responder
    deviation: Deviation


def search(
    play: PairedEpisodes,
    actors: Sequence[Actor],
    ridges: Sequence[Responder],
    methods: Sequence[type[Method]],
    coverage: dict[int, Coverage],
    steps: int,
    rng: np.random.Generator,
    memory: bool,
) -> list[Candidate]:
    """For each ridge responder, it or its team's best neural one: the better on held-out play.

    With `memory`, a team's neural responder remembers wherever that is found to help.
    """
    shares = _shares(play) if methods else RIDGE_ONLY
    nets = [
        NeuralResponder(play, team, False, steps, rng, method)
        for team in (coverage if shares.neural else ())
        for method in methods
    ]
    # These have their own draws, so that trying them changes nothing where they do not suit.
    remembering = [
        NeuralResponder(play, team, False, steps, rng.spawn(1)[0], Remembering)
        for team in (coverage if nets and memory else ())
    ]

    def listen(record: Record, deviation: Deviation | None, explorer: Responder | None) -> None:
        if deviation and not deviation.whole:
            coverage[deviation.team].add(record)
        by_team: dict[int, AgentSteps] = {}
        for net in {*nets, *remembering}:
            if net is not explorer:  # It is told its own.
                net.observe(record, by_team)

    learn(play, actors, ridges, shares.ridge * steps, rng, listen)
    actions = max(play.spec.roster.num_actions)
    tabular = shares == RIDGE_FIRST and actions <= MANY_ACTIONS
    tabular = tabular and all(team.tabular(actions) for team in coverage.values())
    few = all(team.thorough for team in coverage.values()) and not play.spec.has_images
    if shares == NEURAL_FIRST and few:  # Regression is right there too, and leaves more to measure.
        shares = RIDGE_FIRST
        learn(play, actors, ridges, shares.ridge * steps, rng, listen)
    chosen = [Candidate(ridge, ridge.deviation()) for ridge in ridges]
    remembering = [net for net in remembering if net.suits_env()]
    if tabular and not remembering:  # Regression then has a value for each observation.
        return chosen
    replaced = {net.deviation().team for net in remembering}
    nets = [net for net in nets if net.deviation().team not in replaced and net.suits_env()]
    if not (nets := nets + remembering):
        return chosen
    earned = learn(play, actors, nets, (shares.ridge + shares.neural) * steps, rng, listen)
    ranked = sorted(zip(nets, earned), key=lambda pair: pair[1].mean())
    best = {net.deviation().team: net for net, _ in ranked}
    for k, ridge in enumerate(chosen):
        net, whole = best[ridge.deviation.team], ridge.deviation.whole
        neural = [Candidate(net, one._replace(whole=whole)) for one in net.deviations()]
        ranks = [*neural, ridge] if shares.neural > shares.ridge and not whole else [ridge, *neural]
        deviations, held_out = [one.deviation for one in ranks], shares.choosing / len(chosen)
        returns = deviators_returns(play, actors, deviations, held_out * steps, rng)
        better = [n for n, own in enumerate(returns) if beats(own, returns[0])]
        chosen[k] = ranks[max(better, key=lambda n: returns[n].mean(), default=0)]
    return chosen


def _shares(play: PairedEpisodes) -> Shares:
    """Ridge regression is right on games of counts and of one step, and it is cheaper there."""
    if (spec := play.spec).built_in:
        return RIDGE_ONLY
    simple = play.mean_length == 1 or (spec.small_game and not spec.traits.open_ended)
    return RIDGE_FIRST if simple and not spec.has_images else NEURAL_FIRST
