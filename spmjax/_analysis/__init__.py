"""Growth rates, equilibria, stability and bifurcations."""
