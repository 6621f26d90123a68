"""Numba kernels for updates on a CPU. Slopes are a loss's derivatives by some array.

Networks run once for each of D distinct inputs, and `index` (N,) says which one each sample had.
"""
