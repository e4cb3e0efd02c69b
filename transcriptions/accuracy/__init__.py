"""How far a path is from meeting the true problem, measured along the path without simulating it.

Start with `estimate.py`, which gives the errors on each mesh interval. It takes the broken limits
from `breaches.py`, and the conditions of optimality from `pontryagin.py`.
"""
