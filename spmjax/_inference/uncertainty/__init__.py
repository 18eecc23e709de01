"""Intervals, bands and posterior draws."""
