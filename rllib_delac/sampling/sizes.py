"""The team sizes that a run trains on, where it is given a range of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.sampling.info import EnvInfo, describe
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.envs.vector.base import TeamVectorEnv
from team_symmetric_envs.envs.vector.sizes import MixedSizes

MOST_SIZES = 8
TEAM_SIZES = "team_sizes"  # The parameter of our own envs. It has a size for each team.
_VARY = "team sizes vary"


def at_size(info: EnvInfo, parameter: str, size: int) -> EnvInfo:
    """The same env, with this many agents a team. Its spaces must stay as they are."""
    spec, value = info.spec, (size,) * len(info.spec.teams) if parameter == TEAM_SIZES else size
    other = describe(info.source, info.params | {parameter: value}, spec.layout, spec.resolution)
    if _spaces(other.spec) != _spaces(spec):
        raise SetupError(
            f"With {parameter}={value}, the teams' observations and actions have the shapes "
            f"{_spaces(other.spec)}, and not {_spaces(spec)}. One policy serves only the sizes at "
            "which the spaces stay the same."
        )
    return other


def with_sizes(info: EnvInfo, parameter: str, ends: Sequence[int] | None) -> EnvInfo:
    """The sizes are evenly spaced by their logarithms, and the largest comes first."""
    if not ends or info.sizes:
        return info
    spec, (low, high) = info.spec, ends
    if low > high:
        raise SetupError(f"team_size_range must go from low to high, not from {low} to {high}.")
    if spec.worlds or spec.traits.one_copy:
        raise SetupError(
            "team_size_range needs several copies of the env at once, and this env runs as one. "
            "Train at one size, and go on at the next with initial_policy."
        )
    sizes = np.unique(np.geomspace(low, high, MOST_SIZES).round().astype(int))[::-1].tolist()
    parts = tuple(at_size(info, parameter, size) for size in sizes)
    if sizes[1:] and parts[0].spec.team_sizes == parts[-1].spec.team_sizes:
        raise SetupError(f"The env's {parameter} changes no team's size. Set size_parameter.")
    traits = spec.traits
    if not spec.built_in:  # Absent agents fill the smaller teams.
        traits = replace(traits, shared_observations=False, own_views=traits.own_views or _VARY)
        traits = replace(traits, asymmetry=traits.asymmetry or _VARY)
    spec = replace(spec, traits=traits, sizes_vary=True)
    return replace(info, spec=spec, sizes=parts, size_range=(parameter, low, high))


def check_rows(info: EnvInfo) -> None:
    """Where each agent is a row, the env's own teams must have a row for every agent."""
    for part in () if info.spec.by_counts else info.sizes:
        if np.greater(part.spec.team_sizes, info.spec.team_sizes).any():
            raise SetupError(
                f"team_size_range reaches teams of {part.spec.team_sizes}, and the env's own have "
                f"{info.spec.team_sizes}. Give the env's parameters the largest size."
            )


def mixed_env(info: EnvInfo, games: int, worker: int) -> Any:
    """Its games take the sizes in turn. With fewer games than sizes, they span the range."""
    chosen = np.unique(np.linspace(0, len(info.sizes) - 1, games).round().astype(int))
    parts: list[TeamVectorEnv] = []
    for part in map(info.sizes.__getitem__, chosen):
        state = part.spec.state if info.spec.state else None
        spec = replace(part.spec, state=state, by_counts=info.spec.by_counts)
        parts.append(spec.kind.for_training(part.copies(worker), spec, -(-games // len(chosen))))
    return MixedSizes(parts, info.spec)


def _spaces(spec: EnvSpec) -> list[tuple[tuple[int], int]]:
    return [((t.width - t.masked * t.num_actions,), t.num_actions) for t in spec.teams]
