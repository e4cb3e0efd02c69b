"""From a problem to a checked solution.

Start with `solve.py`. `recovery.py` chooses what to try next, `session.py` runs each NLP, and
`conclusion.py` turns the chosen `Candidate` into the `Solution` of `solution.py`. `storage.py`
saves and loads that, and `export.py` hands the NLP to other solvers.
"""
