"""Nonlinear models with seasons or pulses: the state that one period brings back."""
