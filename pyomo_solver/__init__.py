"""Answer for `SolverFactory("ocpkit")` as the `ipopt` executable would. Start with `solver.py`.

A discretised model repeats a few formulas many times. `terms.py` groups them by their form, and
`nlp.py` differentiates each form once. `results.py` speaks Pyomo's language again, and
`continuous.py` brings in what only the model's equations in continuous time can tell.
"""
