"""The price of anarchy, which `team-games solve` reports for a game with own payoffs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from team_symmetric_envs.cli.tables import console, profile_table
from team_symmetric_envs.envs.dynamics import Dynamics
from team_symmetric_envs.equilibria.engine import Equilibrium
from team_symmetric_envs.equilibria.welfare import Optimum, social_optimum, welfare
from team_symmetric_envs.games.own_states import OwnStateRules


@dataclass(frozen=True)
class Anarchy:
    optimum: Optimum
    worst: float  # The mean payoff in the worst of the equilibria that were found.
    equilibria: int

    @property
    def price(self) -> float | None:
        """A ratio of payoffs or, where both are negative, of costs. None if their signs differ."""
        best, worst = self.optimum.welfare, self.worst
        return best / worst if worst > 0 else worst / best if best < 0 else None

    def as_json(self) -> dict[str, Any]:
        figures = {"equilibrium_welfare": self.worst, "price_of_anarchy": self.price}
        return {"social_optimum": vars(self.optimum)} | figures

    def show(self, rules: Dynamics | OwnStateRules) -> None:
        out = console()
        out.print("Best symmetric play for the pooled payoff, by a search", style="bold")
        out.print(profile_table(rules, self.optimum.strategies))
        which = "the worst equilibrium above" if self.equilibria > 1 else "the equilibrium"
        out.print(f"mean payoff: {self.optimum.welfare:.6g}, against {self.worst:.6g} in {which}")
        no_ratio = "no ratio, since those two are not both gains or both costs"
        out.print("price of anarchy:", no_ratio if self.price is None else f"{self.price:.4g}")


def anarchy_of(
    game: Any, rules: Dynamics | OwnStateRules, found: Sequence[Equilibrium], seed: int
) -> Anarchy:
    """An equilibrium is symmetric play too, so it stands in where the search did worse."""
    start = rules.initial if isinstance(rules, Dynamics) else None
    played = [
        Optimum(one.strategies, one.values, welfare(rules.roster, one.values, start))
        for one in found
    ]
    best = max([social_optimum(game, seed), *played], key=lambda one: one.welfare)
    return Anarchy(best, min(one.welfare for one in played), len(found))
