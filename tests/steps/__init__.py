"""Single steps of the learners and the sampled solver. `make mutants` relies on their speed."""
