"""Critics for agents who each seek their own reward."""
