"""The ways to reach an NLP solver, each a function `run(nlp, start, options, guard)`.

Start with `function_binding.py`, which is the shortest. `staged.py` writes an NLP for fatrop.
"""
