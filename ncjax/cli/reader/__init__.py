"""From a file, as people save it, to named series of numbers.

The reader never drops, pools or reorders data on a guess. Each step acts on evidence that its
module states, says what it left out, and otherwise stops with the flag that settles the matter.

1. `formats/` opens the file as a grid of text.
2. `_cells.py` tells what each cell holds, by the rules of `_numbers.py` and `_dates.py`.
   `_comments.py` drops the comments, except one that may be the header.
3. `_layout.py` finds the table: the first run of rows that are records.
   `_transposed.py` turns a table of prices whose dates run along its header.
4. `_header.py` picks the row above it that names the columns.
5. `_roles.py` gives each column a role, with `_calendar.py` for numbers that are dates.
   `_summaries.py` checks the rows that may be totals. `_table.py` runs steps 2 to 5.
6. `_series.py` makes the series. `_closes.py` picks the price of an export, `_panel.py` splits a
   long panel, and `_clock.py` puts the rows in order. `_missing.py` blanks codes such as −999.
7. For a forecast, `_timeline.py` gives each value its day, and `_positions.py` reads a book.

`_names.py` has the words, in many languages, by which these steps know a column.
"""
