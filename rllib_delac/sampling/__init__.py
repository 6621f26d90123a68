"""From envs to arrays of transitions."""
