"""Scenarios whose agents each have a state of their own."""
