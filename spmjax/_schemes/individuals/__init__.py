"""The model as a stochastic process of single individuals."""
