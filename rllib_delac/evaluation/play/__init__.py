"""Measuring policies by playing them. Nothing here reads an env's model, or needs Ray to run."""
