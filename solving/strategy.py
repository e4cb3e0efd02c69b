"""The default strategy: all that `solve` tries, in order. docs/architecture.md explains it."""

from __future__ import annotations

from dataclasses import replace

from ..verification.optimality import TESTS
from .driver import Strategy
from .moves import (
    few_scenarios,
    findings,
    infeasibility,
    modes,
    orders,
    pulses,
    sampling,
    scenarios,
    smoothing,
    starts,
    stops,
)

DEFAULT = Strategy(
    starts=(
        starts.warm_start,
        few_scenarios.from_a_few,
        starts.first_fit,
        starts.simulated_guess,
        smoothing.smoothed_guess,
        starts.from_lead_in,
        starts.guess_in_modes,
        sampling.aimed_policy,
        starts.steadier_method,
        sampling.sampled_policies,
        starts.guess_by_other_method,
        starts.from_lead_in,
        starts.careful_options,
        *[infeasibility.finer_mesh] * infeasibility.MOST_MESHES,
        infeasibility.other_method,
        starts.from_lead_in,
    ),
    explore=(
        orders.other_orders,
        smoothing.narrower,
        modes.other_modes,
        scenarios.weaker_tie_break,
        scenarios.hardest_given_up,
        scenarios.others_given_up,
    ),
    interrupt=pulses.needs_pulses,
    tests=TESTS,
    improve=(
        pulses.as_pulses,
        findings.better_plans,
        modes.guarded_start,
        scenarios.hardest_given_up,
        sampling.other_valleys,
    ),
    stops=(few_scenarios.infeasible_alone, stops.out_of_iterations, stops.mesh_too_coarse),
)

#: For when only the status matters: the first converged result is enough.
FEASIBILITY = replace(DEFAULT, tests=(), improve=(), stops=(stops.converged, *DEFAULT.stops))
