"""What a problem is.

Start with `problem.py`, where users declare one. `model.py` flattens it into the symbols that every
method works on, and `instance.py` gives those their parameter values. Nothing here knows how a
problem is simulated or solved.
"""
