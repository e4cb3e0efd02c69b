"""Read a Pyomo.DAE model into a `Problem`, and put a result back into it. Start with `reader.py`.

A model holds its constraints only at the points of its `ContinuousSet`. What holds between them is
known only to its rules. So `following.py` calls each rule with a symbolic time, and compares that
with what Pyomo builds at a new point. Where they differ, `sampling.py` follows Pyomo.
"""
