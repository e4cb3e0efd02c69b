"""One run of one solver on one NLP.

Start with `plan.py`, which says what to solve, and `runner.py`, which solves it and gives the
`Candidate` of `candidate.py`. `nlp.py` is the user's door to one run. Both go through `solver.py`,
which chooses one of `bindings/` and the options. `handover.py` makes the first iterate, and
`patience.py` ends a run that goes nowhere. `kkt/` solves IPOPT's linear systems.
"""
