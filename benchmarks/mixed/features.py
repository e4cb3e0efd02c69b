"""A small tracking problem, and the features that can be mixed into it.

A level x is to be raised to a target, at a cost on the square of the control u. Doing nothing keeps
every limit, so each problem is feasible, and the target is high enough to make the limits bind. All
features but those in `NOT_CONVEX` keep the problem convex, so that it has one optimal objective.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

import ocpkit as ok

HORIZON, FIRST_LEVEL = 4.0, 0.5


@dataclass
class Draft:
    """A problem while its features are added. `push` is added to the rate of x."""

    random: np.random.Generator
    p: ok.Problem
    x: ca.SX
    y: ca.SX
    u: ca.SX
    running: Any
    terminal: Any = 0
    push: Any = 0
    #: The arguments of `ok.scenarios`, if there are to be any.
    scenarios: dict[str, Any] | None = None

    def between(self, low: float, high: float) -> float:
        return round(float(self.random.uniform(low, high)), 3)

    def time(self) -> float:
        """A time that is often that of something else too: a hold, a period or a row."""
        return self.p.start + float(self.random.choice([1, 2, self.between(0.3, 3)]))


FEATURES: dict[str, Callable[[Draft], None]] = {}
#: These change the arguments of a first declaration, and are handled by `generate`.
DECLARED = (
    *("hold", "max_rate", "state_bound", "free_start", "periodic", "final_value"),
    *("free_horizon", "late_start", "maximise", "unbounded_control"),
)
NOT_CONVEX = {"free_horizon", "free_event", "kinked_dynamics", "threshold", "disguised_event"}


def feature(function: Callable[[Draft], None]) -> Callable[[Draft], None]:
    FEATURES[function.__name__] = function
    return function


@feature
def budget(d: Draft) -> None:
    d.p.budget("total", d.u, at_most=d.between(1, 3))


@feature
def yearly_budget(d: Draft) -> None:
    d.p.budget("yearly", d.u**2, at_most=d.between(0.3, 1), every=1)


@feature
def baseline_budget(d: Draft) -> None:
    d.p.budget("extra", d.u + 0.2 * d.x, at_most=d.between(1, 2), every=2, over_baseline=True)


@feature
def mixed_constraint(d: Draft) -> None:
    d.p.constraint("shared", d.u + 0.3 * d.x, upper=d.between(1, 1.5))


@feature
def window_constraint(d: Draft) -> None:
    first = d.time()
    d.p.constraint("quiet", d.u, upper=d.between(0.1, 0.6), during=(first, first + 0.7))


@feature
def point_constraint(d: Draft) -> None:
    d.p.constraint("inspection", d.x, upper=d.between(1.05, 1.3), at=[d.time()])


@feature
def cost_at_a_time(d: Draft) -> None:
    d.terminal += (d.p.at(d.time(), d.y) - 1) ** 2


@feature
def table(d: Draft) -> None:
    kind = str(d.random.choice(["constant", "linear"]))
    price = d.p.table("price", d.p.start + np.arange(5), d.random.uniform(0, 1, 5).round(2), kind)
    d.running += price * d.u


@feature
def pulse_in_time(d: Draft) -> None:
    d.push += 0.5 * ca.exp(-(((d.p.time - d.time()) / 0.05) ** 2))


@feature
def given_event(d: Draft) -> None:
    begin = d.p.event("begin", d.p.parameter("when", d.time()))
    d.push -= 0.1 * d.p.during(begin, None)


@feature
def free_event(d: Draft) -> None:
    start = d.p.start
    event = d.p.event("aid", ok.Free(lower=start + 0.2, upper=start + 2.4))
    d.push += 0.2 * d.p.during(event, event + 0.6)
    d.terminal += 2 * (event - start - d.between(0.8, 1.6)) ** 2


@feature
def disguised_event(d: Draft) -> None:
    stop = d.p.variable("stop", lower=d.p.start + 0.5, upper=d.p.start + 3)
    d.running += ca.if_else(d.p.time < stop, 0.2 * d.u, 0)
    d.terminal += 2 * (stop - d.p.start - d.between(1, 2.5)) ** 2


@feature
def jump(d: Draft) -> None:
    d.p.jump(d.x, d.between(0.5, 0.9) * d.x, at=[d.time()])


@feature
def static_variable(d: Draft) -> None:
    size = d.p.variable("size", lower=0, upper=0.3)
    d.push, d.terminal = d.push + size, d.terminal + d.between(2, 9) * size**2


@feature
def vector_control(d: Draft) -> None:
    w = d.p.control("w", size=2, lower=0, upper=[0.2, 0.4])
    d.push, d.running = d.push + 0.5 * ca.sum1(w), d.running + 2 * ca.sumsqr(w)


@feature
def explicit_algebraic(d: Draft) -> None:
    z = d.p.algebraic("flow")
    d.p.equation(z, z - d.x - 0.5 * d.u)
    d.running += 0.1 * z**2


@feature
def implicit_algebraic(d: Draft) -> None:
    z = d.p.algebraic("root", guess=0.5)
    d.p.equation(z, z + 0.1 * z**3 - d.y)
    d.running += 0.05 * z


@feature
def output(d: Draft) -> None:
    d.p.output("use", d.u * d.x)


@feature
def peak(d: Draft) -> None:
    d.terminal += d.between(0.5, 2) * d.p.peak(d.x)


@feature
def control_kink(d: Draft) -> None:
    d.running += d.between(0.1, 0.5) * ca.fabs(d.u - d.between(0.3, 0.9))


@feature
def state_kink(d: Draft) -> None:
    d.running += d.between(0.1, 0.5) * ca.fmax(d.x - d.between(0.7, 1), 0)


@feature
def kinked_dynamics(d: Draft) -> None:
    d.push -= 0.2 * ca.fmax(d.x - d.between(0.6, 0.9), 0)


@feature
def threshold(d: Draft) -> None:
    d.running += ca.if_else(d.y > d.between(0.2, 0.4), 0.1, 0)


@feature
def observations(d: Draft) -> None:
    inflow = d.p.variable("inflow", lower=0, upper=0.2)
    d.push += inflow
    times = d.p.start + np.array([0.5, 1.5, 2.5])
    d.p.observe("seen", d.y, times, d.random.uniform(0.2, 1, 3).round(2), sigma=0.5)


@feature
def counts(d: Draft) -> None:
    """What is counted is a stock of its own, whose unknown start the decay acts on."""
    stock = d.p.state("stock", 20 * d.p.variable("share", lower=0.1, upper=3))
    d.p.ode(stock, -d.p.quantities["decay"].symbol * stock)
    times, values = d.p.start + np.array([1, 2, 3.0]), d.random.poisson([15, 9, 5]) + 1
    kinds = ok.Poisson(), ok.NegativeBinomial(5), ok.Binomial(100), ok.LogNormal(0.5)
    noise, over = kinds[d.random.integers(4)], [None, 1][d.random.integers(2)]
    seen = stock / (100 if isinstance(noise, ok.Binomial) else 1)
    d.p.observe("counted", seen, times, values, noise=noise, over=over)


@feature
def scenarios(d: Draft) -> None:
    risk = ["mean", "worst", ok.CVaR(0.5)][d.random.integers(3)]
    d.scenarios = {"risk": risk, "learn_at": d.time() if d.random.random() < 0.3 else None}


@feature
def chance(d: Draft) -> None:
    if d.random.random() < 0.5:
        d.p.constraint("likely", d.y, upper=d.between(1.0, 1.3), probability=0.6)
    else:
        d.p.budget("likely", d.x, at_most=d.between(4, 5), probability=0.6)
    d.scenarios = d.scenarios or {}


@feature
def uncertain_time(d: Draft) -> None:
    d.p.jump(d.y, 0.9 * d.y, at=d.p.start + 0.07 + 4 * d.p.quantities["decay"].symbol)
    d.scenarios = d.scenarios or {}


@feature
def zero_weight(d: Draft) -> None:
    d.scenarios = {**(d.scenarios or {}), "weights": d.random.permutation([0, 1, 2])}


@dataclass
class Mixed:
    """`problem` has the named `features`. If it has scenarios, they were made from `single`."""

    seed: int
    features: list[str]
    problem: ok.Problem = field(repr=False)
    single: ok.Problem = field(repr=False)

    @property
    def convex(self) -> bool:
        return NOT_CONVEX.isdisjoint(self.features)


def features_of(seed: int) -> list[str]:
    random = np.random.default_rng([seed, 0])
    chosen = random.choice([*DECLARED, *FEATURES], random.integers(2, 5), replace=False)
    return sorted(map(str, chosen))


def generate(seed: int) -> Mixed:
    """Raises `ProblemError` if ocpkit refuses this mixture."""
    names, random = features_of(seed), np.random.default_rng([seed, 1])

    def given(name: str, value: Any, otherwise: Any = None) -> Any:
        return value if name in names else otherwise

    start = given("late_start", 2020.0, 0.0)
    end = given("free_horizon", ok.Free(lower=start + 3.8, upper=start + 5), start + HORIZON)
    p = ok.Problem(f"mixed-{seed}", (start, end))
    decay = p.parameter("decay", round(random.uniform(0.4, 0.8), 2))
    x = p.state(
        "x",
        given("free_start", ok.Free(lower=0, upper=FIRST_LEVEL), FIRST_LEVEL),
        upper=given("state_bound", round(random.uniform(1.1, 1.4), 2)),
        final=given("final_value", ok.Free(upper=1.0)),
    )
    y = p.state("y", None if "periodic" in names else 0, periodic="periodic" in names)
    u = p.control(
        "u",
        lower=given("unbounded_control", None, 0),
        upper=given("unbounded_control", None, 2),
        hold=given("hold", float(random.choice([0.5, 1]))),
        max_rate=given("max_rate", round(random.uniform(0.3, 1), 2)),
    )
    draft = Draft(random, p, x, y, u, running=(x - 2) ** 2 + 0.3 * u**2 + 0.02 * y**2)
    draft.terminal += given("free_horizon", 8 * (p.final_time - start - 4.5) ** 2, 0)
    for name in (name for name in names if name in FEATURES):
        FEATURES[name](draft)
    p.ode([x, y], [u - decay * x + draft.push, x - y])
    sign, optimise = given("maximise", (-1, p.maximize), (1, p.minimize))
    optimise(running=sign * draft.running, terminal=sign * draft.terminal)
    if draft.scenarios is None:
        return Mixed(seed, names, p, p)
    return Mixed(seed, names, ok.scenarios(p, {"decay": [0.4, 0.6, 0.8]}, **draft.scenarios), p)
