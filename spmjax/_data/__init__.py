"""Observed data, apart from any model."""
