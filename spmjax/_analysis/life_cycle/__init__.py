"""The life of one individual: projection matrices, life expectancy and life tables."""
