"""A scenario of your own: two fleets share a fishery."""

from dataclasses import dataclass

import team_symmetric_envs as tse


@dataclass(kw_only=True)
class Fishery(tse.Scenario):
    teams = {"trawlers": ("rest", "fish"), "skiffs": ("rest", "fish")}
    levels = {"stock": 8}
    team_sizes: tuple[int, int] = (3, 4)
    growth: float = tse.parameter(0.8, 0, 3, "regrowth of a half-full stock")

    def play(self, state, counts):
        (_, trawlers), (_, skiffs) = self.shares(counts)  # Each is an array over many games.
        fullness = state["stock"] / 7
        catches = 2 * trawlers * fullness, skiffs * fullness
        regrowth = 0.1 + 4 * self.growth * fullness * (1 - fullness)
        rewards = catches[0] - 0.6 * trawlers, catches[1] - 0.2 * skiffs
        return rewards, {"stock": state["stock"] + regrowth - sum(catches)}


if __name__ == "__main__":
    from rllib_delac import train

    env = tse.parallel_env(Fishery, growth=1.0)  # A PettingZoo env...
    print("equilibrium regret:", tse.solve(env.game).regret)  # ...its exact model...
    result = train(Fishery, steps=20_000, env_config={"growth": 1.0})  # ...and the fast sampler.
    print("untrained regret:", result.history[0]["regret"], "trained:", result.regret)
