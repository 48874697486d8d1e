"""Reading a file, in the forms that people save, as named series of numbers.

The reader never drops, pools or reorders data on a guess. Each step acts on evidence that its
module states, says what it left out, and otherwise stops with the flag that settles the matter.

1. `formats/` opens the file as a grid of text.
2. `_cells.py` tells what each cell holds, by the rules of `_numbers.py` and `_dates.py`.
   `_comments.py` drops the comments, except one that may be the header.
3. `_layout.py` finds the table: the first run of records (rows of data).
   `_transposed.py` transposes a table of prices whose dates run along its header.
4. `_header.py` picks the row above the records that names the columns.
5. `_roles.py` gives each column a role, with `_calendar.py` for numbers that are dates.
   `_summaries.py` checks the rows that may be totals. `_table.py` runs steps 2 to 5.
6. `_series.py` makes the series. `_closes.py` picks the closing price from market data,
   `_panel.py` splits a long-format table by instrument, and `_clock.py` sorts the rows by time.
   `_missing.py` turns codes such as −999 into NaN.
7. For a forecast, `_timeline.py` holds the values' days, and `_positions.py` reads a portfolio.

`_names.py` has the words, in many languages, by which these steps recognise a column.
"""
