"""Files in.

`source` gives rows of text, `body` and `headings` a table, `layouts` and `records` a list of
cells by sample and size, and `bins` and `times` the numbers. `reading` collects the doubts.
"""
