"""The compiled solver.

One set of kernels serves both kinds of game: a one-shot game is one state with discount 0.
A profile is a flat vector `x` of blocks, one probability vector per (state, team).
"""
