"""Estimating parameters and rate functions from data.

`arguments` checks the data and builds a `problem`, `evaluation` and `objective` compute its
likelihood, `optimise` searches for the best estimate, `uncertainty` puts intervals on that, and
`result` presents them. The coordinates `u` are the unknowns, as one unconstrained vector.
"""
