"""The cross-entropy method.

Start with `ce.py`, the method for any problem, and then `search.py`, which applies it to control.
`kernel.py` simulates many samples at once, in C that `codegen.py` writes.
"""
