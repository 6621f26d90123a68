# DelAC on the field's benchmarks. It needs the extras lbforaging, mpe2, openspiel and vmas.
#
# DelAC has its defaults everywhere. They may be tuned on the first seven games, with seeds below 100,
# and never on those labelled "held out". In each family of games, a baseline tries twelve settings
# on a neighbour of the first seven, and takes the best to all of that family.
version: 1
name: The field's benchmarks
seeds: {first: 100, count: 5}

search_games:
  # With one team, a search goes by the return, so it need not spend steps on estimating regret.
  - {source: &gym 'gymnasium:make', label: foraging 8x8-3p-2f-coop, params: {id: 'lbforaging:Foraging-8x8-3p-2f-coop-v3'}, rewards: sum, family: foraging, algorithms: &teams [DelAC, MAPPO, QMIX], steps: 500_000, seeds: [0], settings: &brief {estimate_budget: 0.01}}
  - {source: &vmas 'vmas:make_env', label: balance of four, params: {scenario: balance, n_agents: 4, num_envs: 128, max_steps: 100}, family: vmas, algorithms: *teams, steps: 600_000, seeds: [0], settings: *brief}
  - {source: &spread 'mpe2.simple_spread_v4:parallel_env', label: short simple_spread, params: {local_ratio: 0, max_cycles: 20}, family: particles, algorithms: *teams, steps: 300_000, seeds: [0], settings: *brief}
  - {source: &spiel 'pyspiel:load_game', label: Leduc without suits, params: {name: 'leduc_poker(suit_isomorphism=True)'}, family: cards, algorithms: &players [DelAC, IPPO], steps: 1_000_000, seeds: [0]}

games:
  - {source: *gym, label: foraging 8x8-2p-2f-coop, params: {id: 'lbforaging:Foraging-8x8-2p-2f-coop-v3'}, rewards: sum, family: foraging, algorithms: *teams, steps: 250_000}
  - {source: *gym, label: foraging 2s-8x8-2p-2f-coop, params: {id: 'lbforaging:Foraging-2s-8x8-2p-2f-coop-v3'}, rewards: sum, family: foraging, algorithms: *teams, steps: 500_000}
  - {source: *gym, label: foraging 15x15-4p-3f, params: {id: 'lbforaging:Foraging-15x15-4p-3f-v3'}, rewards: sum, family: foraging, algorithms: *teams, steps: 2_000_000, seeds: &three {first: 100, count: 3}}
  - {source: *vmas, label: balance, params: {scenario: balance, num_envs: 128, max_steps: 100}, family: vmas, algorithms: *teams, steps: 600_000}
  - {source: *spiel, label: Kuhn poker, params: {name: kuhn_poker}, family: cards, algorithms: *players, steps: 300_000}
  - {source: *spiel, label: Leduc poker, params: {name: leduc_poker}, family: cards, algorithms: *players, steps: 3_000_000, seeds: *three}
  - {source: *spread, label: simple_spread, params: {local_ratio: 0}, family: particles, algorithms: *teams, steps: 300_000}

  - {source: *gym, label: 'foraging 10x10-3p-3f, held out', params: {id: 'lbforaging:Foraging-10x10-3p-3f-v3'}, rewards: sum, family: foraging, algorithms: *teams, steps: 500_000}
  - {source: *gym, label: 'foraging 2s-10x10-3p-3f, held out', params: {id: 'lbforaging:Foraging-2s-10x10-3p-3f-v3'}, rewards: sum, family: foraging, algorithms: *teams, steps: 500_000}
  - {source: *vmas, label: 'navigation, held out', params: {scenario: navigation, num_envs: 128, max_steps: 100}, rewards: mean, family: vmas, algorithms: *teams, steps: 600_000}
  - {source: *vmas, label: 'transport, held out', params: {scenario: transport, num_envs: 128, max_steps: 100}, family: vmas, algorithms: *teams, steps: 600_000}
  - {source: *spiel, label: 'Kuhn poker for three, held out', params: {name: 'kuhn_poker(players=3)'}, family: cards, algorithms: *players, steps: 300_000}
  - {source: *spiel, label: 'liar''s dice, held out', params: {name: 'liars_dice(dice_sides=4)'}, family: cards, algorithms: *players, steps: 1_000_000}
  - {source: 'mpe2.simple_reference_v3:parallel_env', label: 'simple_reference, held out', params: {local_ratio: 0}, family: particles, algorithms: *teams, steps: 300_000}

algorithms:
  - delac
  - {algo: mappo, grid: &gradients {lr: [3e-4, 1e-3, 3e-3], entropy_coeff: [0.01, 0.1], entropy_decay: [1, 0.03]}}
  - {algo: ippo, grid: *gradients}
  - {algo: qmix, grid: {lr: [3e-4, 1e-3, 3e-3], epsilon: [0.05, 0.2], target_network_update_freq: [512, 4096]}}
