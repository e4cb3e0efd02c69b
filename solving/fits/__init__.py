"""How well the data of a fit determine its unknowns.

Start with `errors.py`, which finds their covariance. `report.py` puts it in the user's names, with
what to warn of. `sampling.py` draws from it, and `profiles.py` solves again instead.
"""
