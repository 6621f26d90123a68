"""Regret, values and equilibria with no table, from draws of the other players' counts."""
