"""The parts from which any transcription builds its NLP.

Start with `assembly.py`, which collects variables, rows and elements. `program.py` turns those into
functions with exact sparse derivatives, and `scaled.py` scales them for a solver.
"""

from ...support.moved import old_names

__getattr__ = old_names(__name__)
