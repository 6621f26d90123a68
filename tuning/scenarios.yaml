# All ten algorithms, with their default settings, on the five scenarios.
version: 1
name: The five scenarios
steps: 100_000
seeds: {first: 100, count: 5}

games:
  - swarm_logistics
  - smart_grid
  - prefill_decode
  # These two helped to choose DelAC's defaults, so they favour it.
  - {source: network_slicing, label: network_slicing (tuned on)}
  - {source: botnet_defense, label: botnet_defense (tuned on)}
algorithms: [delac, iql, nashq, ffq, qmix, nwqmix, ia2c, ippo, ca2c, mappo]
