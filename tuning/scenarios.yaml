# All ten algorithms, with their default settings, on the five scenarios.
version: 1
name: The five scenarios
steps: 100_000
seeds: 1

games: [swarm_logistics, network_slicing, smart_grid, botnet_defense, prefill_decode]
algorithms: [delac, iql, nashq, ffq, qmix, nwqmix, ia2c, ippo, ca2c, mappo]
