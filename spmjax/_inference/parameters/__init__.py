"""What is estimated, and its unconstrained coordinates."""
