"""The RLlib Algorithm, config, Learner and EnvRunners that all ten algorithms share."""
