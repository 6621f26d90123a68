"""Algorithms on RLlib's PPO: IPPO, IA2C, MAPPO and CA2C."""
