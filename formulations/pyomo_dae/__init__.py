"""Read a Pyomo.DAE model into a `Problem`, and put a result back into it.

An undiscretised model holds its constraints only at the few points of its `ContinuousSet`. What
holds between them is known only to its rules, so the reader calls each rule with a symbolic time.
"""
