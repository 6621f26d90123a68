"""Deviation payoffs, regret and solvers."""
