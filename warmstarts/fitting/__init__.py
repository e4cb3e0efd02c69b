"""A fit by simulation, from which the NLP starts.

Start with `search.py`. `unknowns.py` says what is sought and on which scale, `misfit.py` simulates
it, and `descent.py` takes the Gauss-Newton steps.
"""
