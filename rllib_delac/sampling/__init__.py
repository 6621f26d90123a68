"""From an env's source and the teams' actors to arrays of transitions."""
