"""Policies to start a solve from.

Each source gives the `WarmStart` of `result.py`: start there. `named.py` names the sources for the
command line and for studies, and `basis.py` interpolates controls from values at knots.
"""
