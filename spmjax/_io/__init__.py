"""Files in and out.

Reading runs one way. `formats` turns a file into a sheet of text, `layouts` finds the table in it
and lists its cells by sample and size, `entries` turns those into numbers, and `read` counts them
with the help of `bins` and `times`. `storage` saves and loads results.
"""
