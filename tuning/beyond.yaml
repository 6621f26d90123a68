# Every algorithm that fits, where no exact solver reaches. Run it from the project's root.
# In each family of games, every algorithm starts from its defaults and gets six learning rates.
# The search plays other sizes or payoffs than those scored, and other seeds.
version: 1
name: Beyond exact solvers
steps: 200_000
seeds: {first: 100, count: 5}
skip_misfits: true

search_games:
  # With one team, a search goes by the return, so it need not spend steps on estimating regret.
  - {source: &spread 'mpe2.simple_spread_v4:parallel_env', params: {local_ratio: 0, max_cycles: 20}, family: spread, seeds: [0], settings: {estimate_budget: 0.01}}
  # On a chase, regret_estimate cannot tell: a search by it chose a rate at which DelAC's chasers hardly learn.
  # So the judge is cross-play, which was settled before any trial was scored.
  - {source: &tag 'mpe2.simple_tag_v4:parallel_env', params: {num_obstacles: 1}, rewards: mean, family: tag, seeds: [0], judge: cross_play}
  # The study sees no model here. `python -m tests.benchmarks.signal_study DIR` gives the true regret.
  - {source: &signals 'tests.signal_games:signal_env', game_seeds: [200, 201, 202], family: signals, steps: 100_000, seeds: [0]}
  - {source: swarm_logistics, label: swarm_logistics 200, params: {team_sizes: [200, 200]}, family: scenarios, seeds: [0]}
  - {source: network_slicing, label: network_slicing 200, params: {team_sizes: [200, 200]}, family: scenarios, seeds: [0]}
  - {source: smart_grid, label: smart_grid 200, params: {team_sizes: [200, 200, 200]}, family: scenarios, seeds: [0]}
  - {source: botnet_defense, label: botnet_defense 200, params: {team_sizes: [200, 200]}, family: scenarios, seeds: [0]}
  - {source: prefill_decode, label: prefill_decode 200, params: {team_sizes: [200, 200]}, family: scenarios, seeds: [0]}
  - {source: constrained_rps, label: constrained_rps 200, params: {team_sizes: [200, 200]}, family: own states, seeds: [0]}
  - {source: battlefield, label: battlefield 200, params: {team_sizes: [200, 200]}, family: own states, seeds: [0]}
  - {source: delivery_fleets, label: delivery_fleets 200, params: {team_sizes: [200, 200]}, family: own states, seeds: [0]}

games:
  - {source: *spread, label: simple_spread, params: {local_ratio: 0}, family: spread}
  - {source: *tag, label: simple_tag, rewards: mean, family: tag, judge: cross_play}
  - {source: *signals, label: private signals, game_seeds: [300, 301, 302], family: signals, steps: 100_000}
  - {source: swarm_logistics, label: swarm_logistics 50, params: {team_sizes: [50, 50]}, family: scenarios}
  - {source: network_slicing, label: network_slicing 50, params: {team_sizes: [50, 50]}, family: scenarios}
  - {source: smart_grid, label: smart_grid 50, params: {team_sizes: [50, 50, 50]}, family: scenarios}
  - {source: botnet_defense, label: botnet_defense 50, params: {team_sizes: [50, 50]}, family: scenarios}
  - {source: prefill_decode, label: prefill_decode 50, params: {team_sizes: [50, 50]}, family: scenarios}
  - {source: swarm_logistics, label: swarm_logistics 1000, params: {team_sizes: [1000, 1000]}, family: scenarios}
  - {source: network_slicing, label: network_slicing 1000, params: {team_sizes: [1000, 1000]}, family: scenarios}
  - {source: smart_grid, label: smart_grid 1000, params: {team_sizes: [1000, 1000, 1000]}, family: scenarios}
  - {source: botnet_defense, label: botnet_defense 1000, params: {team_sizes: [1000, 1000]}, family: scenarios}
  - {source: prefill_decode, label: prefill_decode 1000, params: {team_sizes: [1000, 1000]}, family: scenarios}
  - {source: constrained_rps, label: constrained_rps 1000, params: {team_sizes: [1000, 1000]}, family: own states}
  - {source: battlefield, label: battlefield 1000, params: {team_sizes: [1000, 1000]}, family: own states}
  - {source: delivery_fleets, label: delivery_fleets 1000, params: {team_sizes: [1000, 1000]}, family: own states}

algorithms:
  - {algo: delac, grid: {lr: [6e-4, 2e-3, 6e-3, 2e-2, 6e-2, 2e-1]}}
  - {algo: nashq, grid: &no_actor {critic_lr: [1.5e-4, 5e-4, 1.5e-3, 5e-3, 1.5e-2, 5e-2]}}
  - {algo: ffq, grid: *no_actor}
  - {algo: iql, grid: &rates {lr: [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2]}}
  - {algo: qmix, grid: *rates}
  - {algo: nwqmix, grid: *rates}
  - {algo: ia2c, grid: *rates}
  - {algo: ippo, grid: *rates}
  - {algo: ca2c, grid: *rates}
  - {algo: mappo, grid: *rates}
