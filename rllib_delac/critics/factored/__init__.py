"""The critic for scenarios too large for a table: Q is a reward plus where the state goes."""
