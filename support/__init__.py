"""Helpers that know nothing about optimal control.

`errors.py` has the exceptions, `arrays.py` the checks of users' numbers, and `files.py` atomic
writing. `symbolic.py`, `tape.py` and `intervals.py` build, interpret and bound CasADi expressions.
`quiet.py` silences libraries in one thread, and `cores.py` counts the cores that may be used.
`moved.py` keeps the import paths of earlier releases working. This folder imports from no other.
"""
