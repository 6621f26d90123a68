"""Regret where agents have their own states: exact over counts, or marginal in large teams."""
