"""Plans for uncertain parameters, and what they are worth.

Start with `declare.py`, which makes a problem of many scenarios; `files.py` reads those from a
table. `evaluation.py` simulates a plan over fresh samples, and `worth.py` compares plans.
"""
