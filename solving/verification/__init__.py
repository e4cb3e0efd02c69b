"""What a result has to pass to be called verified.

Start with `check.py`, which simulates the result and compares what it claims. `optimality.py` then
runs each test of optimality in turn, and a new test is added to its `TESTS`.
"""
