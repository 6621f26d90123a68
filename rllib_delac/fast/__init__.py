"""Updates on a CPU with no autograd. `grads` are a loss's gradients by some array.

Networks run once for each of D distinct inputs, and `index` (N,) says which one each sample had.
"""
