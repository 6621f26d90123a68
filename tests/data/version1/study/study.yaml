{games: [gmp], algorithms: [delac], steps: 256}
