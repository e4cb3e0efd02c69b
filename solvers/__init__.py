"""One run of one solver on one NLP.

Start with `plan.py`, which says what to solve, and `runner.py`, which solves it and gives the
`Candidate` of `candidate.py`. `solver.py` chooses a solver, a binding and the options. A binding is
a function `run(nlp, start, options, guard)`, whose types are in `run.py`. `handover.py` makes the
first iterate, and `patience.py` ends a run that goes nowhere. `kkt/` solves IPOPT's linear systems.
"""
