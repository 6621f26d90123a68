"""Single updates, seen through RLlib's Learner and RLModule and through `Critic`.

`make mutants` relies on their speed.
"""
