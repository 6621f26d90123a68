"""From a user's policy to the actors that play an env's teams, checked against that env."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rllib_delac.errors import SetupError
from rllib_delac.sampling.actors import Actor, NetworkActor, network_actor
from rllib_delac.sampling.function_actors import (
    FunctionActor,
    PlayerActor,
    PointActor,
    PointPlayerActor,
)
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.envs.actions import DEFAULT_BINS
from team_symmetric_envs.envs.outside.frames import shrunk
from team_symmetric_envs.envs.outside.observations import width_of
from team_symmetric_envs.envs.spec import EnvSpec, Resolution, TeamSpec
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.trained import Policy, TeamPolicy, remembers


def actor_for(policy: Any, info: EnvInfo, team: int) -> NetworkActor | FunctionActor:
    """A user's policy for one team, checked against the env."""
    if not callable(policy):
        raise SetupError(
            "A policy is a trained one, or a function (observation, agent) -> probabilities, not "
            f"{type(policy).__name__}. load_policy(DIR) reads a run's."
        )
    own = info.spec.teams[team]
    part = _fitting_part(policy, own) if isinstance(policy, Policy) else None
    if part is None or part.partial or not _reads_rows(part, own):
        policy = Policy([part]) if part else policy
        kinds = (
            (PlayerActor, PointPlayerActor) if remembers(policy) else (FunctionActor, PointActor)
        )
        actor = kinds[0](policy, info, team)
        return kinds[1](policy, info, team) if actor.gives_actions else actor
    # Its run may have had masks where this env has none, or the reverse.
    width = width_of(part.observation) + part.network.masked * part.num_actions
    network = replace(part.network, masked=own.masked, reads=part.network.reads or width)
    return network_actor(network, own)


def network_of(policy: Policy, team: TeamSpec) -> Network:
    """The network with which a trained policy plays this team."""
    return _fitting_part(policy, team).network


def with_agents_of(policy: Any, spec: EnvSpec) -> Any:
    """A trained policy that knows the env's own agents. A function stays as it is."""
    if not isinstance(policy, Policy):
        return policy
    return Policy([_fitting_part(policy, team) for team in spec.teams])


def resolution_for(policies: Sequence[Any]) -> Resolution:
    """The fewest bins that include those of every trained policy."""
    teams = [team for policy in policies if isinstance(policy, Policy) for team in policy._teams]
    gaps = [team.axes.sizes[0] - 1 for team in teams if team.axes and team.axes.continuous]
    if not all(isinstance(policy, Policy) for policy in policies):
        gaps.append(DEFAULT_BINS - 1)
    return Resolution(math.lcm(*gaps) + 1) if gaps else Resolution()


def actors_for(policy: Any, info: EnvInfo) -> list[Actor]:
    return [actor_for(policy, info, team) for team in range(info.roster.num_teams)]


def policy_profile(info: EnvInfo, networks: Sequence[Network]) -> list[Actor]:
    """Each team's network or, where the run has one, its fixed opponent."""
    opponents = info.opponents or {}
    own = map(network_actor, networks, info.spec.teams)
    return [opponents.get(team, actor) for team, actor in enumerate(own)]


def faces_function(info: EnvInfo) -> bool:
    """Whether some fixed opponent is a function, whose teammates may play differently."""
    return any(isinstance(actor, FunctionActor) for actor in (info.opponents or {}).values())


def _fitting_part(policy: Policy, team: TeamSpec) -> TeamPolicy:
    try:
        part = policy._for_team(team.name, team.agents)
    except GameError as error:
        raise SetupError(str(error)) from None
    actions = team.num_actions, team.first_action
    if (part.axes and part.axes.with_bins(2)) != (team.axes and team.axes.with_bins(2)):
        fault = "it acts in another action space than the env's"
    elif not team.axes and (part.num_actions, part.first_action) != actions:
        fault = (
            f"it has {part.num_actions} actions from {part.first_action}, and the env's action "
            f"space has {actions[0]} from {actions[1]}"
        )
    elif _layout(part.observation) != _layout(team.observation):
        fault = (
            f"it was trained on another observation space, of flat shape "
            f"({width_of(part.observation)},), and the env's is ({width_of(team.observation)},)"
        )
    else:
        return part
    raise SetupError(
        f"The policy does not fit team {team.name!r}: {fault}. Teams may change in size only "
        "where their spaces stay the same."
    )


def _reads_rows(part: TeamPolicy, team: TeamSpec) -> bool:
    """Whether the policy has the frames' size and the bins that the env is read with here."""
    bins = part.axes == team.axes or part.network.head == "gaussian"
    return bins and width_of(part.observation) == width_of(team.observation)


def _layout(spec: dict[str, Any]) -> Any:
    """An observation spec at full size. It has no image shapes, which version 1 policies lack."""
    if "parts" in spec:
        return [(key, _layout(part)) for key, part in spec["parts"]]
    return {key: value for key, value in shrunk(spec, None).items() if key != "image"}
