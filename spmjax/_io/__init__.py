"""Files in.

`source` gives rows of text, with the help of `delimited` and `workbook`. `body` and `headings` make
a table of them, `layouts` and `records` a list of cells by sample and size, and `bins` and `times`
the numbers. `reading` collects the doubts.
"""
