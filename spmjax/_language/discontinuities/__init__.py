"""Where a model's functions jump, read from how they are written.

`graph` reads a function, `interpreter` evaluates it, `continuity` tells jumps from kinks, and
`roots` locates them. The other modules put that to use for time, for axes and for life histories.
"""
