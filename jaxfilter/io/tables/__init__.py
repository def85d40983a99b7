"""Read and write tables: delimited text and Excel files.

`read.read_sheet` gives a `Sheet`, which is rows of strings. `table.as_table` finds its header and
its index column, and `keys` matches its rows to a tissue's cells. `Row.cells` are the entries of a
table, not the cells of a tissue.
"""
