"""Learning a response to fixed play."""
