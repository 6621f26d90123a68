"""The compiled kernels, each against a plain version."""
