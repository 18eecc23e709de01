"""One call for each usual picture. Each takes an `ax` and returns it."""
