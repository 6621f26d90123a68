"""Working with ParallelEnvs that other people wrote."""
