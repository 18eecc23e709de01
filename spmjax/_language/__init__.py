"""What a population is, and how its rates are evaluated. Knows nothing of grids."""
