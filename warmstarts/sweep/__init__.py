"""The forward-backward sweep.

Start with `iteration.py`. `passes.py` integrates the states and the costates, and
`best_response.py` minimises the Hamiltonian.
"""
