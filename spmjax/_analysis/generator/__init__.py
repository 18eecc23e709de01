"""Analysis on finite-volume grids, for any flows."""
