"""Scores of learned policies. Only this package reads an env's exact model."""
