"""Algorithms on RLlib's DQN: IQL, QMIX and NWQMIX."""
