# Every algorithm starts from its defaults and gets twelve candidates: six learning rates, and two
# levels of exploration. The best on `search_games` is then scored on games that it has not seen.
version: 1
name: A fair comparison
steps: 50_000

search_games:
  - {label: general-sum, source: random_general_sum, game_seeds: {first: 2000, count: 8}}
  - {label: zero-sum, source: random_zero_sum, game_seeds: {first: 2000, count: 8}}

games:
  - {label: general-sum, source: random_general_sum, game_seeds: {first: 3000, count: 20}}
  - {label: zero-sum, source: random_zero_sum, game_seeds: {first: 3000, count: 20}}

algorithms:
  - {algo: delac, grid: &replay {lr: [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2], epsilon: [0.05, 0.5]}}
  - {algo: iql, grid: *replay}
  - {algo: nashq, grid: &no_actor {critic_lr: [3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1], epsilon: [0.05, 0.5]}}
  - {algo: ffq, grid: *no_actor}
  - {algo: qmix, grid: *replay}
  - {algo: nwqmix, grid: *replay}
  - {algo: ia2c, grid: &on_policy {lr: [3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1], entropy_coeff: [0, 0.02]}}
  - {algo: ippo, grid: *on_policy}
  - {algo: ca2c, grid: *on_policy}
  - {algo: mappo, grid: *on_policy}
