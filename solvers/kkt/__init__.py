"""The stage-wise solver of IPOPT's linear systems, which takes the place of MUMPS.

Start with `kkt.h`, which describes the method and the C files. `stages.py` tells the solver which
unknowns belong together, with the help of `dissection.py` for large models. `library.py` loads it,
and `service.py` puts it behind a run of IPOPT.
"""
