"""Stepping many games at once. Each kind of env is one adapter, listed in `registry`."""
