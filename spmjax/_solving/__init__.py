"""The time loop, its defaults, and batches of it."""
