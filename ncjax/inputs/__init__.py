"""Converting a caller's data to arrays, and keeping track of their labels.

`_containers.py` recognises data frames, dicts and groups, without importing their libraries.
`_numbers.py` makes an array of any of them, and `_labels.py` keeps the labels beside the array.
`_reading.py` turns the data into a `Panel` (`_panel.py`), with one row for each series, and
`_alignment.py` lays out the other arguments to match. Where both sides have labels, they are
matched by label or refused, and never by position. `_views.py` cuts rows into windows, or repeats
them, without a copy. `_times.py` checks that observations are in time order, and `_prices.py`
notices prices where returns were meant. `_predictors.py` lays out a curve's x as covariates.
"""
