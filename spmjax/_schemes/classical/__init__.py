"""Finite differences and characteristics for age- and size-structured models."""
