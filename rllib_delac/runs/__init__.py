"""One training run, and the folder that it leaves."""
