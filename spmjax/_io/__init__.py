"""Files in and out.

Reading runs one way. `formats` turns a file into a sheet of text, `layouts` finds the table in it
and the roles of its columns, `entries` turns their cells into numbers, and `read` counts those with
the help of `bins` and `times`. `storage` saves and loads results.
"""
