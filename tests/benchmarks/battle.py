"""DelAC's self-play in MAgent2's battle, with default settings, against random play.

Columns: seed | episodes with more survivors | mean survivors | random play's | peak GB so far

The policy meets random play 25 times on each side. A run takes about half an hour and 2.3 GB.
Do not cut it short: at 150,000 steps, one run won only half of its episodes.
"""

import resource

import numpy as np
import psutil
from magent2.environments import battle_v4

import team_symmetric_envs as tse
from tests.benchmarks.long_runs import SEEDS, episodes, trained
from tests.benchmarks.measure import row

SOURCE, PARAMS = "magent2.environments.battle_v4:parallel_env", {"map_size": 20}
STEPS, EPISODES_A_SIDE = 500_000, 25


def peak_gigabytes():
    """This process's peak, and what Ray's processes hold."""
    ray = sum(p.memory_full_info().uss for p in psutil.Process().children(recursive=True))
    return (1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss + ray) / 1e9


def measure(seed):
    policy = trained("battle", SOURCE, STEPS, seed=seed, env_config=PARAMS, rewards="mean")
    env, survivors = battle_v4.parallel_env(**PARAMS), []
    for side, team in enumerate(tse.with_teams(env).teams.values()):
        for _ in episodes(env, policy, team, EPISODES_A_SIDE):
            # The env ends every agent with the episode, so only its engine knows who lived.
            alive = [env.env.get_num(handle) for handle in env.handles]
            survivors.append((alive[side], alive[1 - side]))
    ours, theirs = np.transpose(survivors)
    won = f"{(ours > theirs).sum()} of {len(ours)}"
    return seed, won, ours.mean(), theirs.mean(), peak_gigabytes()


if __name__ == "__main__":
    print(__doc__)
    for seed in SEEDS:
        row(*measure(seed))
