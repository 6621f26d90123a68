"""The `team-games` command, and the parts that `delac` shares with it."""
