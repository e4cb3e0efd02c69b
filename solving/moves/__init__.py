"""What to solve next. Each move reads a frozen `History`, gives plans, and solves nothing itself.

Start with `starts.py`. `../strategy.py` lists the moves in the order in which they are asked.
"""
