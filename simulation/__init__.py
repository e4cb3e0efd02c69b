"""The consequences of a policy.

Start with `simulate.py`. `rollout.py` runs a model over its horizon with the integrator of
`integration.py`. A path is a `Trajectory` of `Piecewise` polynomials, and `result.py` has the
`Result` that users read, which simulations, warm starts and solutions all share.
"""
