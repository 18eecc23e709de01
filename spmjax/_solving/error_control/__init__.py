"""Chooses the scheme, the grid and the step, and estimates the error that they leave."""
