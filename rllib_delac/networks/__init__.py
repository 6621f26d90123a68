"""Teams' RLModules, and the layers that all networks share."""
