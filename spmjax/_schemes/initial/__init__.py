"""Integrals of initial densities, with no assumption about their units or their widths.

`landmarks` reads from a density's formula where to look, `partition` adapts cells to it, and
`density` integrates it for the schemes. `reference` does so again on the host, as a check.
"""
