"""Steps as arrays, their replay and returns, and state as plain data."""
