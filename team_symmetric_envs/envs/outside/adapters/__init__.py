"""Other suites' envs as ParallelEnvs. Each adapter is one file, listed in `conversion`."""
