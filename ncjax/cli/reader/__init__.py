"""From a file, as people save it, to named series of numbers.

`_files.py` opens each format as a grid of cells, with `_text.py` for delimited text. `_table.py`
finds the header and the columns in the grid, reading cells by the rules of `_numbers.py` and
`_dates.py`. `_series.py` picks the columns to fit and, for prices, orders them and takes returns.
"""
