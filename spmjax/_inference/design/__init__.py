"""What data a study would give, and how much they would tell, before any are taken."""
