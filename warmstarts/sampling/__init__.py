"""Search among coarse policies by simulation alone, for the starts that `solve` tries.

Start with `sampler.py`, which ranks the policies of `policies.py` by the simulations of `batch.py`.
`aiming.py` steers one policy at the problem's limits.
"""
