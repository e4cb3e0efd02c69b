"""The search: from a problem to a checked solution.

Start with `strategy.py`, which lists what is tried, and `driver.py`, which tries it. The `moves/`
say what to solve next, and `refinement/` takes a result to its tolerance. `solve.py` is the entry,
and `conclusion.py` makes the `Solution` of `solution.py`, which `storage.py` saves and loads.
`export.py` hands the NLP to other solvers.
"""
