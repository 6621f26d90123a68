"""DelAC's critics, by the names that the setting `critic` takes."""

from __future__ import annotations

import inspect
from typing import Any

from rllib_delac.critics.base import Critic
from rllib_delac.critics.counts.critic import CountsCritic
from rllib_delac.critics.deep_sets.critic import DeepSetsCritic
from rllib_delac.critics.factored.critic import FactoredCritic
from rllib_delac.critics.flows.critic import FlowCritic
from rllib_delac.critics.own.counts import OwnCountsCritic
from rllib_delac.critics.own.rows import OwnCritic
from rllib_delac.errors import SetupError
from rllib_delac.sampling.source import ship_with_pickles

CRITICS: dict[str, type[Critic]] = {
    "table": CountsCritic,
    "smooth": CountsCritic,
    "counts": CountsCritic,
    "factored": FactoredCritic,
    "pooled": DeepSetsCritic,
    "flows": FlowCritic,
    "own": OwnCritic,
    "own_counts": OwnCountsCritic,
}
FOR_OWN_REWARDS = ("own", "own_counts")
BUILT_IN = ("auto", *CRITICS)


def register_critic(name: str, critic: type[Critic]) -> None:
    """Let DelAC's setting `critic` take this name."""
    if name in BUILT_IN:
        raise SetupError(f"{name!r} is a built-in critic's name. Choose another.")
    CRITICS[name] = checked_critic(critic)


def checked_critic(critic: Any) -> type[Critic]:
    if not (isinstance(critic, type) and issubclass(critic, Critic)):
        raise SetupError(
            f"A critic is a subclass of rllib_delac.Critic, with the methods observe, fit, "
            f"stage_games and solve, and {critic!r} is not one."
        )
    if inspect.isabstract(critic):
        missing = ", ".join(sorted(critic.__abstractmethods__))
        raise SetupError(f"The critic {critic.__name__} lacks these methods: {missing}.")
    ship_with_pickles(critic)
    return critic
