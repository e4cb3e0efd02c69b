"""From a result on its first mesh to one that meets its tolerance.

Start with `adaptive.py`, the loop that checks, refines and solves again. `steps.py` has its solves,
and `junctions.py` the times at which the controls switch or meet a bound. `switching_times.py`
optimises those times.
"""
