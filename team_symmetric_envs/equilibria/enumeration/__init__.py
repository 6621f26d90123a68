"""All team-symmetric equilibria of a small one-shot game."""
