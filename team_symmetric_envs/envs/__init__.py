"""Batched dynamics, and the PettingZoo envs made from them."""
