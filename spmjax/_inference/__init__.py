"""Estimating parameters and rate functions from data."""
