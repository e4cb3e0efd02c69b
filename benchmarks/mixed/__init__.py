"""Seeded problems that mix two to four features, and all that a user can do with one.

`features.py` declares the problems, and a new feature is one more function there. `operations.py`
takes a problem through the public operations. `benchmarks/mixed_features.py` runs many seeds.
"""
