"""Pure functions and kernels, each against a plain version or a figure worked out by hand."""
