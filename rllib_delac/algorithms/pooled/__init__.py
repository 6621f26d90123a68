"""A critic for agents with their own observations, which pools over each team's rows."""
