"""Collocation methods, whose states are polynomials that obey the equations at chosen points.

Start with `lgr.py`. Another scheme of this family, such as the trapezoidal rule, belongs here.
"""
