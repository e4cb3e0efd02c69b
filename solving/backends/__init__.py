"""NLP solvers, and the ways of calling them.

Start with `solver.py`, which chooses a solver, a binding and the options. A binding takes a
`ScaledNLP` and an `Iterate`, and returns the `Run` of `run.py`. `handover.py` makes the first
iterate.
"""
