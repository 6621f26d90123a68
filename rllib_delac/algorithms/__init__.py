"""DelAC and the nine baselines."""
