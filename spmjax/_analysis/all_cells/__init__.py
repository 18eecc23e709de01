"""Steady states in which the number in every cell of a grid is an unknown."""
