"""Algorithms that solve a critic's stage games: DelAC, NashQ and FFQ."""
