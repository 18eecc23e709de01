"""Equilibria along a parameter, and their bifurcations."""
