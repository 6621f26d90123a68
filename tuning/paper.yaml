# The paper's whole experiment, with DelAC's default form and a skewed start beside it.
#   delac study tuning/paper.yaml --out runs/paper && delac report runs/paper
version: 1
name: The DelAC paper's experiments
steps: 50_000

games:
  - {label: general-sum, source: random_general_sum, game_seeds: {first: 1000, count: 30}, published: general-sum}
  - {label: zero-sum, source: random_zero_sum, game_seeds: {first: 1000, count: 30}, published: zero-sum}
  - {label: GMP, source: gmp, params: {omega: 0.5}, seeds: 10, published: gmp}
  # An untrained policy is at GMP's equilibrium already, so only this group tests learning on it.
  - label: GMP, skewed start
    source: gmp
    params: {omega: 0.5}
    seeds: 10
    settings: {initial_strategies: [[0.9, 0.1], [0.2, 0.8]]}

algorithms:
  - {algo: delac, label: DelAC (default)}
  - {algo: delac, preset: paper}
  - {algo: iql, preset: paper, label: IQL}
  - {algo: nashq, preset: paper, label: NashQ}
  - {algo: ffq, preset: paper, label: FFQ}
  - {algo: qmix, preset: paper, label: QMIX}
  - {algo: nwqmix, preset: paper, label: NWQMIX}
  - {algo: ia2c, preset: paper, label: IA2C}
  - {algo: ippo, preset: paper, label: IPPO}
  - {algo: ca2c, preset: paper, label: CA2C}
  - {algo: mappo, preset: paper, label: MAPPO}
