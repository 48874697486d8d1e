"""Reading what a caller passes for numbers, with its labels.

`_containers.py` recognises data frames, dicts and groups, without importing their libraries.
`_numbers.py` makes an array of any of them, and `_labels.py` keeps its labels beside it.
`_reading.py` turns the data into a `Panel` (`_panel.py`) of flat rows, and `_alignment.py` lays out
the other arguments to match. Where both sides have labels, they are matched by label or refused,
and never by position. `_views.py` cuts rows into windows, or repeats them, without a copy.
`_times.py` checks their order in time, and `_prices.py` notices prices where returns were meant.
`_predictors.py` lays out a curve's x as covariates.
"""
