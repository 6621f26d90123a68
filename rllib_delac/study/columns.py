"""The words in a trial's record. A report reads them without loading RLlib."""

SEARCH, SCORE = "search", "score"  # The phases.
METRICS = ("regret", "kl", "mse")
CONTEXT = ("regret_error", "uniform_regret")
MEASURED = ("measured_regret", "measured_regret_error", "regret_estimate")  # With no model.
RETURN = "return/"  # Before a team's name.
SHARE = "share"  # Regret over the uniform policy's. The report works it out.
