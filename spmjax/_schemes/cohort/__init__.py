"""Follows cohorts along their life histories, with no grid and no numerical diffusion."""
