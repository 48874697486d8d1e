"""From a file of any kind to a `Grid` of text cells, so that one reader serves every format.

`_files.py` knows a format by its content, after `_archives.py` has unpacked it. Text is JSON
(`_json.py`), a printed data frame (`_printed.py`) or delimited (`_text.py`). `_grid.py` is the
result.
"""
