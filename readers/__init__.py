"""Other programs' results as warm starts.

Start with `reader.py`, which tells the formats apart. A format's reader, in `text_tables.py` or
`array_files.py`, only has to return `Column`s. `headings.py` and `series.py` match those to a
problem, after `long_format.py` has turned a long table into one column for each name.
"""
