"""Growth in a random environment."""
