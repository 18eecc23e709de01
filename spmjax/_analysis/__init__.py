"""Growth rates, equilibria, stability and continuation."""
