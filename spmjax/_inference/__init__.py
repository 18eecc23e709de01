"""Estimating parameters and rate functions from data.

A fit reads in one direction. `arguments` checks the data and builds a `problem`, `evaluation` and
`objective` compute its likelihood, `optimise` searches for the best `Estimate`, `uncertainty` puts
intervals on that, and `result` presents them.
"""
