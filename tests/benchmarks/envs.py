"""Batched dynamics against the ParallelEnv loop."""

import numpy as np

import team_symmetric_envs as tse
from tests.benchmarks.measure import row, run_parts, seconds

GAMES = 4096


def steppers(name, players=None):
    """Two functions that make a step: of the ParallelEnv, and of the batched dynamics."""
    sizes = tse.parallel_env(name).dynamics.roster.team_sizes
    env = tse.parallel_env(name, team_sizes=[players] * len(sizes) if players else sizes)
    rng, roster = np.random.default_rng(0), env.dynamics.roster
    actions, states = dict.fromkeys(env.possible_agents, 1), env.dynamics.reset(GAMES, rng)

    def loop():
        if not env.agents:
            env.reset()
        env.step(actions)

    teams = zip(roster.team_sizes, roster.num_actions)
    counts = [rng.multinomial(n, np.full(a, 1 / a), GAMES) for n, a in teams]
    return loop, lambda: env.step_batch(states, counts, rng)


def step_costs(name, players):
    """Seconds for one game's step, in each."""
    loop, batched = steppers(name, players)
    return seconds(loop), seconds(batched) / GAMES


def default_sizes():
    """env | ParallelEnv steps/s | batched steps/s | ratio"""
    for name in tse.list_envs()[1:9]:
        loop, batched = step_costs(name, None)
        row(name, round(1 / loop), round(1 / batched), round(loop / batched))


def team_size():
    """players a team, in swarm_logistics | ParallelEnv us/step | batched us/step"""
    for players in (4, 10, 100, 500, 1000):
        row(players, *(1e6 * cost for cost in step_costs("swarm_logistics", players)))


if __name__ == "__main__":
    run_parts(default_sizes, team_size)
