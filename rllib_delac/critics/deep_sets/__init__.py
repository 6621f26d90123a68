"""The pooled critic, for agents with their own observations: Deep Sets (Zaheer et al., 2017)."""
