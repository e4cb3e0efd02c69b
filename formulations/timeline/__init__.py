"""Where events, jumps, periods and tables' rows lie in normalised time.

`marks.py` lists those times. `order.py` puts them in order at given decisions, which makes each one
a mesh point, and `clock.py` maps normalised time back to the user's. `placement.py` chooses
decisions at which that order is valid. Start with `order.py`.
"""
