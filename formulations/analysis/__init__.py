"""What a model's symbols show before anything is solved.

`dae_index.py` checks and reduces algebraic equations, and `positivity.py` proves states non-
negative. `discontinuities.py` lists the switches, `features.py` finds their times and those of
narrow pulses, and `instants.py` refuses conditions that hold at one instant. Start with
`discontinuities.py`.
"""
