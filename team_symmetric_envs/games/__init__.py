"""Games, stored as tables over count vectors."""
