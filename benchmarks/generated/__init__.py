"""Seeded optimal control problems whose optimum is known without ocpkit.

`generate(seed)` gives one, and `benchmarks/known_optima.py` solves them. Each is feasible, and has
no local optimum but those that its model lists, so a verified answer that differs is wrong. The
seeds from `FIRST_EVENT_SEED` on give the problems with events, jumps and kinks.

A family draws a `Model` (model.py) from signals (signals.py) and budgets (budgets.py), and says in
its docstring why its optimum is what it claims. declaration.py hands the model to ocpkit in random
units, and simulation.py simulates it with SciPy. reports.py judges what else a solution says.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

import ocpkit as ok

from .constructed import constructed
from .declaration import PENALTY, Declaration
from .fits import linear_fit
from .instants import flood, restricted_zone, softest_push, waypoints
from .jumps import dosing, impulse, kicked_regulator
from .kinks import dead_zone, kinked_terrain, settling, stepped_terrain
from .linear_programs import programme, store
from .model import Decision, Model, Random, chance, pick
from .motion import fastest, gentlest, smooth_journey
from .obstacles import obstacle, peak
from .phases import campaign, handover, thresholds
from .pointwise import pointwise
from .rates import cycle, held_ramp, ramp
from .riccati import riccati
from .saddles import buckling, double_well
from .switching import control_switch, start_time, state_switch, stepped_journey
from .timetables import budgeted_end, budgeted_event, held_end, held_event, tariff_event

# Each family's share of the problems, in per cent.
SMOOTH = {
    constructed: 30,
    pointwise: 12,
    riccati: 10,
    programme: 6,
    store: 5,
    obstacle: 3,
    peak: 2,
    fastest: 4,
    gentlest: 2,
    smooth_journey: 5,
    double_well: 3,
    buckling: 3,
}
SWITCHING = {start_time: 4, stepped_journey: 5, state_switch: 3, control_switch: 3}
# These families take turns, on seeds of their own, so that every other seed keeps its problem.
FIRST_EVENT_SEED = 100_000
EVENTS = (
    *(handover, campaign, thresholds),
    *(held_event, tariff_event, budgeted_event, held_end, budgeted_end),
    *(kicked_regulator, dosing, impulse),
    *(waypoints, restricted_zone, flood, softest_push),
    *(ramp, held_ramp, cycle, linear_fit),
)
KINKS = (dead_zone, settling, kinked_terrain, stepped_terrain)
IN_TURN = (*EVENTS, *KINKS)
SADDLES = (double_well, buckling)
# A problem with a fixed horizon and at most two states may be joined by an independent second
# one from these families, which have at most two. That mixes features that no one family has.
COMPANIONS = (pointwise, programme, gentlest)
# A smaller optimum is moved away from zero by a constant, so that a relative error means something.
SMALLEST_OPTIMUM = 0.3
# This cost on x^2 outweighs the negative curvature of every saddle.
SADDLE_PENALTY = 30.0


@dataclass
class Case:
    """A generated problem. `smooth` is false if a decision moves an undeclared jump or kink."""

    seed: int
    family: str
    smooth: bool
    model: Model
    declaration: Declaration
    start: str
    old_penalty: float

    @property
    def problem(self) -> ok.Problem:
        return self.declaration.problem

    @property
    def optimum(self) -> float:
        return self.declaration.optimum

    @property
    def features(self) -> list[str]:
        return [*sorted(self.model.features), f"{self.start}-start"]

    def warm_start(
        self, method: ok.LGR | ok.MultipleShooting, time_limit: float
    ) -> ok.Solution | ok.WarmStart | ok.Simulation | None:
        """The start to solve from. An earlier solution serves whether or not it was verified."""
        if self.start == "solution":
            old = {PENALTY: self.old_penalty}
            return ok.solve(
                self.problem, method, parameters=old, throw=False, time_limit=time_limit
            )
        if self.start == "random":
            # Every draw may blow up, and a user would then start cold.
            with suppress(ok.SimulationError):
                return ok.random_start(self.problem, seed=self.seed)
        if self.start == "constant":
            names, outward = self.declaration.names, self.declaration.outward

            def halves(decisions: Sequence[Decision]) -> dict[str, float | None]:
                return {names[z]: outward(z, min(max(0.5, z.lower), z.upper)) for z in decisions}

            variables = halves(self.model.variables)
            if self.model.final_time_bounds:
                variables["final_time"] = self.declaration.clock(1.0)
            free = [event for event in self.model.events if not event.delay]
            for k, event in enumerate(free, start=1):
                time = event.lower + (event.upper - event.lower) * k / (len(free) + 1)
                variables[self.declaration.event_names[event]] = self.declaration.clock(time)
            return ok.simulate(
                self.problem,
                halves(self.model.controls),
                initial=halves([x for x in self.model.rates if x.initial is None]),
                variables=variables,
            )
        return None


def draw_family(seed: int, random: Random) -> Callable[[Random], Model]:
    if seed >= FIRST_EVENT_SEED:
        return IN_TURN[(seed - FIRST_EVENT_SEED) % len(IN_TURN)]
    shares = SMOOTH | SWITCHING
    return pick(random, [family for family, share in shares.items() for _ in range(share)])


def family_name(seed: int) -> str:
    """The family of a seed's problem, without the work of generating that."""
    return draw_family(seed, np.random.default_rng(seed)).__name__


def generate(seed: int) -> Case:
    random = np.random.default_rng(seed)
    family = draw_family(seed, random)
    model = family(random)
    # A companion's cost would be no part of a fit's statistics.
    alone = model.final_time_bounds or model.series
    if not alone and len(model.rates) <= 2 and chance(random, 0.15):
        companion = pick(random, COMPANIONS)
        model.absorb(companion(random))
        model.features.add(f"with-{companion.__name__}")
    if abs(model.optimum) < SMALLEST_OPTIMUM and not model.series:
        model.terminal.append(lambda at: 1.0)
        model.optimum += 1
    start = pick(random, ["cold"] * 7 + ["solution", "random", "constant"])
    old_penalty = random.uniform(0.2, 2)
    if family in SADDLES and chance(random, 0.6):
        start, old_penalty = "solution", SADDLE_PENALTY
        model.features.add("old-optimum-is-saddle")
    declaration = Declaration(model, random, f"{family.__name__}-{seed}")
    smooth = family in SMOOTH or family in EVENTS
    return Case(seed, family.__name__, smooth, model, declaration, start, old_penalty)
