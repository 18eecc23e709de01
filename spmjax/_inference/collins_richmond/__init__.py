"""Rates of cells straight from a stable size distribution."""
