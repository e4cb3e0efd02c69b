"""What a result has to pass to be called verified. Nothing here changes a result.

Start with `optimality.py`, which lists the tests. Each gives the `Finding`s of `finding.py`. Before
them, `agreement.py` simulates the result by `check.py`, and compares all that it claims.
"""
