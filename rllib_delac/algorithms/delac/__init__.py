"""DelAC: Lee and Hung, "A Multi-agent Reinforcement Learning of Team-Symmetric Stochastic Games".

One delegate actor per team is trained toward the equilibrium of a central critic's stage game.
"""
