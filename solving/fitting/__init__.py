"""What a fit to data needs beyond an ordinary solve.

`first_fit.py` finds a start for unknowns that have no guess, and `standard_errors.py` says how well
the data determine them.
"""
