"""Parameters, observations, likelihoods, fitting and uncertainty."""
