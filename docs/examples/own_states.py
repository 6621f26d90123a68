"""A scenario whose agents have their own states: two firms' machines share one repair shop."""

from dataclasses import dataclass

import numpy as np

import team_symmetric_envs as tse

SOUND, WORN = 0, 1


@dataclass(kw_only=True)
class Workshop(tse.OwnStateScenario):
    teams = {"north": ("work", "repair"), "south": ("work", "repair")}
    team_sizes: tuple[int, int] = (2, 2)
    horizon: int | None = 4
    wear: float = tse.parameter(0.4, 0, 1, "chance that work wears a machine out")

    def states(self):
        return [("sound", "worn")] * 2

    def start(self):
        return [0.9, 0.1], [0.5, 0.5]

    def play(self, time, counts):
        north, south = self.shares(counts)  # Each is (games, states, actions).
        queue = (north + south)[:, :, 1].sum(axis=1)
        worn_after = np.empty(north.shape)
        worn_after[:, :, 0] = self.wear, 1
        worn_after[:, SOUND, 1], worn_after[:, WORN, 1] = 0, queue / (1 + queue)
        moves = [(worn_after, WORN), (1 - worn_after, SOUND)]
        output = [firm[:, SOUND, 0] + 0.2 * firm[:, WORN, 0] for firm in (north, south)]
        price = 2 - 0.5 * sum(output)
        return [price * sold for sold in output], [moves, moves]


if __name__ == "__main__":
    for players in (2, 1000):
        env = tse.parallel_env(Workshop, team_sizes=(players, players), sees_teams=False)

        def repair_when_worn(observation, agent, scenario=env.scenario):
            state, _time, _shares = scenario.read(observation, agent)
            return [0, 1] if state == WORN else [1, 0]

        print(players, *tse.policy_regret_with_error(env, repair_when_worn))
