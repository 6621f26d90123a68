steps: 256
settings: {hidden_layers: [4]}
search_games: [{source: random_general_sum, game_seeds: [1]}]
games:
  - random_general_sum
  - {source: "tests.outside_envs:HandWritten", label: hand-written}
algorithms:
  - {algo: delac, grid: {lr: [0.001, 0.01]}}
  - ippo
