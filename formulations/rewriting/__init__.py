"""Rewrite the expressions of a declaration without changing what they mean.

Start with `operations.py`, which replaces operations inside them. `disguised.py` turns conditions
on time into events, and `norms.py` gives a norm a finite derivative at zero.
"""
