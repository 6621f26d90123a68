"""The paper's critic, over the state and every team's action counts."""
