"""Growth rates and stable distributions in a constant environment."""
