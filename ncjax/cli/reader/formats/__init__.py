"""Reading a file of any format as a `CellGrid` of text, so that one reader serves every format.

`_files.py` recognises a format by its content, after `_archives.py` has unpacked it. Text is JSON
(`_json.py`), a printed data frame (`_printed.py`) or delimited (`_text.py`). `_grid.py` defines the
result.
"""
