"""The paper's five applications, as stylised stochastic games."""
