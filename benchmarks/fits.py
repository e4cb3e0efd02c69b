"""Generated fits with a known truth: whether the best fit is found, and whether intervals cover.

python benchmarks/fits.py [--count 200] [--first 0] [--jobs 2] [--profiles]

Each model is written once, for NumPy or CasADi alike. SciPy simulates the data, and minimises its
own likelihood from the truth. ocpkit gets no guess, and only the bound of zero on each rate.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, optimize, stats

import ocpkit as ok

NOISES = ("sigma", "no sigma", "unknown sigma", "log-normal", "Poisson", "negative", "binomial")
#: A fit has reached SciPy's if its -2 log likelihood is at most this much higher.
SLACK = 0.01


@dataclass
class Model:
    """`rates(x, k, on)` and `seen(x, k, on)` take the unknowns k. `on` is 1 from their "date"."""

    truth: dict[str, float]
    end: float
    start: Callable[[Any], list[Any]]
    rates: Callable[[Any, Any, Any], list[Any]]
    seen: Callable[[Any, Any, Any], list[Any]]
    #: Whether totals since the last time are observed.
    totals: bool = False
    upper: dict[str, float] = field(default_factory=dict)


def outbreak(vary: Callable[[float], float], dated: bool = False) -> Model:
    people, pace = vary(1e6) * vary(1), vary(1)

    def new(x: Any, k: Any, on: Any) -> Any:
        return k["beta"] * (1 - k.get("effect", 0) * on) * x[0] * x[1] / people

    truth = {"beta": 0.3 * pace, "share": vary(1e-4)}
    truth |= {"effect": vary(0.4), "date": vary(30) / pace} if dated else {"gamma": 0.13 * pace}
    return Model(
        truth,
        120 / pace,
        lambda k: [people * (1 - k["share"]), people * k["share"]],
        lambda x, k, on: [-new(x, k, on), new(x, k, on) - k.get("gamma", 0.1 * pace) * x[1]],
        lambda x, k, on: [0.02 * new(x, k, on)],
        totals=True,
        upper={"share": 1, "effect": 1, "date": 120 / pace},
    )


def lockdown(vary: Callable[[float], float]) -> Model:
    return outbreak(vary, dated=True)


def predators(vary: Callable[[float], float]) -> Model:
    truth = {"birth": vary(0.55), "kill": vary(3e-3), "feed": vary(2.5e-3), "death": vary(0.8)}
    return Model(
        {**truth, "prey": vary(400), "hunters": vary(70)},
        25,
        lambda k: [k["prey"], k["hunters"]],
        lambda x, k, _: [
            (k["birth"] - k["kill"] * x[1]) * x[0],
            (k["feed"] * x[0] - k["death"]) * x[1],
        ],
        lambda x, *_: [x[0], x[1]],
    )


def growth(vary: Callable[[float], float]) -> Model:
    pace = vary(1) ** 20
    return Model(
        {"rate": 0.4 * pace, "room": vary(2e3), "first": vary(20)},
        25 / pace,
        lambda k: [k["first"]],
        lambda x, k, _: [k["rate"] * x[0] * (1 - x[0] / k["room"])],
        lambda x, *_: [x[0]],
    )


def enzyme(vary: Callable[[float], float]) -> Model:
    def flow(x: Any, k: Any) -> Any:
        return k["most"] * x[0] / (k["half"] + x[0])

    return Model(
        {"most": vary(200), "half": vary(400), "loss": vary(0.2)},
        12,
        lambda _: [1000, 20],
        lambda x, k, _: [-flow(x, k), flow(x, k) - k["loss"] * x[1]],
        lambda x, *_: [x[0], x[1]],
    )


def virus(vary: Callable[[float], float]) -> Model:
    """Its unknowns differ by ten orders of magnitude."""
    return Model(
        {"infect": vary(3e-9), "die": vary(0.5), "yield": vary(30)},
        12,
        lambda _: [1e8, 1e4, 1e5],
        lambda x, k, _: [
            -k["infect"] * x[0] * x[2],
            k["infect"] * x[0] * x[2] - k["die"] * x[1],
            k["yield"] * x[1] - 3 * x[2],
        ],
        lambda x, *_: [1e-5 * x[1] + 5, 1e-6 * x[2] + 5],
    )


MODELS = (outbreak, lockdown, predators, growth, enzyme, virus)


def means(model: Model, k: dict[str, float], times: np.ndarray) -> np.ndarray:
    """By SciPy, with a restart at the date."""
    count, date = len(model.start(k)), min(k.get("date", np.inf), model.end)
    y, rows = np.append(model.start(k), np.zeros(len(model.seen(model.start(k), k, 0)))), []
    for on, (first, last) in enumerate(((0, date), (date, model.end))):
        inside = times[(times > first) & (times <= last)]

        def rates(y: Any, _: float, on: int = on) -> list[float]:
            return [*model.rates(y, k, on), *model.seen(y, k, on)]

        path = integrate.odeint(rates, y, [first, *inside, last], rtol=1e-10, atol=1e-10)
        rows += [y[count:] if model.totals else model.seen(y, k, on) for y in path[1:-1]]
        y = path[-1]
    return np.diff(rows, axis=0, prepend=0) if model.totals else np.array(rows)


def scatter(noise: str, mean: np.ndarray, spread: float, most: float) -> Any:
    """SciPy's distribution of the measurements. `most` is ten times the largest true mean."""
    if noise == "log-normal":
        return stats.lognorm(spread, scale=mean)
    if noise == "negative":
        return stats.nbinom(spread, spread / (spread + mean))
    if noise == "binomial":
        return stats.binom(5_000, mean / most)
    return stats.poisson(mean) if noise == "Poisson" else stats.norm(mean, spread)


def declared(model: Model, noise: str, times: Any, data: Any, spread: float, most: float) -> Any:
    p = ok.Problem("generated", horizon=model.end)
    k = {
        name: p.event(name, ok.Free())
        if name == "date"
        else p.variable(name, lower=0, upper=model.upper.get(name))
        for name in model.truth
    }
    on = p.during(k["date"], None) if "date" in k else 0
    x = [p.state(f"x{j}", first) for j, first in enumerate(model.start(k))]
    p.ode(x, model.rates(x, k, on))
    unknown = p.variable("spread", lower=0) if is_estimated(noise) else spread
    kinds: dict[str, dict[str, Any]] = {
        "no sigma": {},
        "log-normal": {"noise": ok.LogNormal(unknown)},
        "Poisson": {"noise": ok.Poisson()},
        "negative": {"noise": ok.NegativeBinomial(unknown)},
        "binomial": {"noise": ok.Binomial(5_000)},
    }
    seen = [one / (most if noise == "binomial" else 1) for one in model.seen(x, k, on)]
    over = times[0] if model.totals else None
    p.observe("data", seen, times, data, over=over, **kinds.get(noise, {"sigma": unknown}))
    return p


def is_estimated(noise: str) -> bool:
    return noise in ("unknown sigma", "log-normal", "negative")


@dataclass
class Trial:
    """`excess` is the -2 log likelihood beyond SciPy's. `covered` has an entry for each unknown."""

    seed: int
    label: str
    excess: float = np.inf
    covered: list[bool] = field(default_factory=list)
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)


@np.errstate(all="ignore")
def trial(seed: int, profiles: bool = False) -> Trial:
    for kind in (ok.OcpkitWarning, integrate.ODEintWarning):
        warnings.simplefilter("ignore", kind)
    random, noise = np.random.default_rng(seed), NOISES[seed % len(NOISES)]
    family = MODELS[seed % len(MODELS)]
    model = family(lambda value: value * np.exp(random.uniform(-0.35, 0.35)))
    times = np.linspace(0, model.end, random.integers(30, 50))[1:]
    mean = means(model, model.truth, times)
    most, spread = (
        10 * mean.max(),
        {"log-normal": 0.15, "negative": 20}.get(noise, 0.03 * mean.max()),
    )
    data = scatter(noise, mean, spread, most).rvs(random_state=random)
    truth = model.truth | ({"spread": spread} if is_estimated(noise) else {})

    def deviance(values: Any) -> float:
        k = dict(zip(truth, values, strict=True))
        model_of = scatter(
            noise, means(model, k, times).clip(1e-300), k.get("spread", spread), most
        )
        logs = getattr(model_of, "logpmf", None) or model_of.logpdf
        return float(np.nan_to_num(-2 * logs(data).sum(), nan=1e12, posinf=1e12))

    result, began = Trial(seed, f"{family.__name__}, {noise}"), time.perf_counter()
    method = (ok.LGR, ok.MultipleShooting)[seed // len(MODELS) % 2]()
    s = ok.solve(
        declared(model, noise, times, data, spread, most), method, throw=False, time_limit=60
    )
    result.seconds, result.notes = time.perf_counter() - began, s.warnings or [s.message]
    if not s.verified:
        return result
    first = np.array(list(truth.values()))
    best = optimize.minimize(
        lambda logs: deviance(first * np.exp(0.1 * logs)),
        0 * first,
        options={"eps": 1e-5, "gtol": 1e-2},
    )
    result.excess = deviance([s.variables[name] for name in truth]) - best.fun
    for name, value in model.truth.items():
        half = stats.norm.ppf(0.975) * s.standard_errors[name]
        ends = s.profile(name).interval if profiles else s.variables[name] + np.array([-half, half])
        result.covered.append(bool(ends[0] <= value <= ends[1]))
    return result


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--profiles", action="store_true", help="in place of standard errors")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs) as pool:
        trials = list(pool.map(partial(trial, profiles=options.profiles), seeds))
    for one in (one for one in trials if not one.excess < SLACK):
        print(f"{one.seed} {one.label}: {one.excess:.3g} above SciPy's. {' '.join(one.notes)}")
    for word in (*NOISES, *(model.__name__ for model in MODELS), ""):
        own = [one for one in trials if not word or word in one.label.split(", ")]
        reached = np.mean([one.excess < SLACK for one in own])
        covered = np.mean([hit for one in own for hit in one.covered])
        seconds = [one.seconds for one in own]
        print(
            f"{word or 'all':14} {len(own):4} fits, {reached:6.1%} reach the best, intervals cover "
            f"{covered:.1%}, median {np.median(seconds):.2f} s, longest {max(seconds):.1f} s"
        )
    return not (reached >= 0.97 and 0.92 <= covered <= 0.98)


if __name__ == "__main__":
    sys.exit(main())
