"""The magnitudes by which an NLP is scaled, and to which errors are relative.

Start with `scales.py`, which lists them, and `measure.py`, which measures them along a path.
`nominal.py` gives the values that are expected before there is any path.
"""

from ...support.moved import old_names

__getattr__ = old_names(__name__)
