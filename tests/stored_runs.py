"""The arguments of the samples in tests/data/version2, which commit 24c5ecf stored."""

from dataclasses import dataclass

import team_symmetric_envs as tse
from tests import changing_envs, outside_envs

STEPS = 256
SMALL = {"hidden_layers": [4], "train_batch_size": 64, "estimate_budget": 0}
FLOWING = {"team_sizes": [50, 50], "horizon": 3}


@dataclass(kw_only=True, repr=False)
class Well(tse.Scenario):
    """Drawing water pays while there is some, and lowers the level."""

    teams = {"north": ("wait", "draw"), "south": ("wait", "draw")}
    levels = {"water": 6}
    team_sizes: tuple[int, int] = (50, 50)

    def play(self, state, counts):
        drawn = [shares[1] for shares in self.shares(counts)]
        rewards = [own * (state["water"] - 2 * own) for own in drawn]
        return rewards, {"water": state["water"] + 1 - sum(drawn)}


def skewed(observation, agent):
    return [0.2, 0.8]


def _run(source, algo, params=None, opponents=None, **settings):
    arguments = {"source": source, "algo": algo, "env_config": params, "opponents": opponents}
    return arguments | {"settings": SMALL | settings}


RUNS = {
    "table": _run("random_stochastic", "delac"),
    "smooth": _run("gmp", "delac", critic="smooth"),
    "counts": _run(outside_envs.Contextual, "delac", critic="counts", replay_bytes=2000),
    "factored": _run(Well(), "delac", critic="factored"),
    "flows": _run("constrained_rps", "delac", FLOWING),
    "pooled": _run(changing_envs.Sorters, "delac", num_epochs=2),
    "opponent": _run("gmp", "delac", opponents={"blue": skewed}),
    "nashq": _run("random_stochastic", "nashq"),
    "ffq": _run("gmp", "ffq"),
    "iql": _run("constrained_rps", "iql", FLOWING, replay_capacity=64),
    "qmix": _run(changing_envs.Shifts, "qmix", mixer_width=2),
    "ippo": _run("gmp", "ippo", sampler="stock"),
    "mappo": _run(changing_envs.Lamp, "mappo"),
}
