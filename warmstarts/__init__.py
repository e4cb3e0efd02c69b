"""Warm starts: approximate solutions for the NLP solver to start from.

Start with `result.py`, whose `WarmStart` every source returns. `basis.py` interpolates controls
from values at knots. The search's own starts are in `sampling/`, `first_statics.py` and
`first_fit.py`.
"""
