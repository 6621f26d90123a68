# A first try, in a minute or two.
#   delac study tuning/quick.yaml --out runs/quick && delac report runs/quick
version: 1
name: A quick study
steps: 20_000

games:
  - {label: general-sum, source: random_general_sum, game_seeds: 3}
  - {label: zero-sum, source: random_zero_sum, game_seeds: 3}

algorithms: [delac, iql, nashq, ffq, qmix, nwqmix, ia2c, ippo, ca2c, mappo]
