"""Floquet analysis of models whose rates or pulses repeat."""
