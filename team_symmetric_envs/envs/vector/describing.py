"""Finding an env's spec: what its adapter declares, and what random play adds."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from team_symmetric_envs.envs.outside.conversion import KINDS_OF_ENV
from team_symmetric_envs.envs.outside.probe import probe, random_play
from team_symmetric_envs.envs.outside.teams import seeks_own_rewards
from team_symmetric_envs.envs.outside.view import GameView, StateShapeError
from team_symmetric_envs.envs.spec import LAYOUT, USUAL_RESOLUTION, EnvSpec, Resolution
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.envs.vector.base import MakeEnv, TeamVectorEnv
from team_symmetric_envs.envs.vector.registry import Kinds, kind_of
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks

logger = logging.getLogger(__name__)

_STEPS_TO_A_FIRST_TURN = 64


def vector_env(make_env: MakeEnv, num_games: int) -> TeamVectorEnv:
    """`num_games` copies of the env that `make_env()` returns, as training steps them."""
    spec = describe(make_env)
    spec = replace(spec, by_counts=spec.built_in)
    return spec.kind.for_training(make_env, spec, checks.whole_number("num_games", num_games, 1))


def describe(
    make_env: MakeEnv,
    layout: int = LAYOUT,
    kinds: Kinds = (),
    resolution: Resolution = USUAL_RESOLUTION,
) -> EnvSpec:
    """It makes the env, plays it and closes it. `kinds` are tried before the registered ones."""
    if (kind := kind_of(env := make_env(), kinds)) is None:
        raise GameError(f"Expected {KINDS_OF_ENV}, not {type(env).__name__}.")
    spec = replace(kind.declare(env), layout=layout, resolution=resolution)
    spec = kind.at_resolution(env, spec)
    view, everyone = kind.game_view(env, spec), range(len(spec.teams))
    try:
        spec = spec if spec.built_in else probe(view, spec, everyone)
    except StateShapeError as error:
        logger.warning("%s So critics see the observations instead.", error)
        view = kind.game_view(env, spec := replace(spec, state=None))
        spec = probe(view, spec, everyone)
    with closing(view):
        spec = replace(spec, start=_start(view, spec))
    spec = spec.seeking_own() if seeks_own_rewards(env) else spec
    return kind.with_copies_checked(make_env, spec) if layout > 4 else spec


def as_met_by(teams: Sequence[int], make_env: MakeEnv, spec: EnvSpec) -> EnvSpec:
    """The spec of these teams alone. What the others are paid or see does not count against it."""
    if len(teams) == len(spec.teams):
        return spec
    if spec.built_in or spec.layout < 4 or spec.small_game:
        return spec.of_teams(teams, spec.traits)
    with closing(spec.kind.game_view(make_env(), spec)) as view:
        return spec.of_teams(teams, probe(view, spec, teams).traits)


def _start(view: GameView, spec: EnvSpec) -> TimeStep:
    """The first step. A team that waits in it is shown at its first turn."""
    start = view.reset(0)
    obs, agents = list(start.obs), list(start.agents)
    for step, *_ in random_play(view, _STEPS_TO_A_FIRST_TURN * spec.traits.takes_turns):
        for index, team in enumerate(spec.teams):
            if not (agents[index] & ~team.waiting(obs[index])).any():
                obs[index], agents[index] = step.obs[index], step.agents[index]
    return TimeStep(start.state if spec.state else np.zeros(0, np.float32), obs, agents)
