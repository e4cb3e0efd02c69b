"""A solution in brief: as text for people, and as plain data for programs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..formulations.scenarios.names import common
from ..formulations.scenarios.risk import described
from ..simulation.budgets import BudgetUse
from ..simulation.result import Result
from ..simulation.scenario_parts import pooled_budgets
from ..solvers.attempts import counted
from .chances import Chance
from .records import SolutionData

#: At most this many of the scenarios that give up a limit are printed.
_MOST_LISTED = 8


def _span(values: Any) -> str:
    low, high = (f"{pick(values):.6g}" for pick in (np.min, np.max))
    return low if low == high else f"{low} to {high}"


def _budget(use: BudgetUse) -> str:
    spent, limit, price = map(_span, (use.spent, use.limit, use.shadow_price))
    return f"spent {spent}, limit {limit}, shadow price {price}"


def _fitted_starts(s: SolutionData) -> dict[str, Any]:
    names = (name for name in s.layout.slots if f"initial({name})" in s.standard_errors)
    return {f"initial({name})": s[name](s.start_time) for name in names}


def _variable(s: SolutionData, name: str, value: Any) -> str:
    text, error = _numbers(value, 7), s.standard_errors.get(name)
    return text if error is None else f"{text}, standard error {_numbers(error, 3)}"


def _numbers(values: Any, digits: int) -> str:
    return np.array2string(
        np.asarray(values), formatter={"float_kind": lambda v: f"{v:.{digits}g}"}
    )


def _scenarios(s: SolutionData) -> list[tuple[str, str]]:
    if s.spread is None:
        return []
    objectives = s.spread.objectives
    worst = int(np.argmin(objectives) if s.maximize else np.argmax(objectives))
    risk = f"the objective is the {described(s.spread.level)} of {len(objectives):,}"
    risk += f", which run from {_span(objectives)}"
    return [
        ("scenarios", risk),
        ("worst scenario", f"{worst}, with {s.scenarios[worst].description}"),
        *((name, _chance(chance)) for name, chance in s.chances.items()),
    ]


def _chance(chance: Chance) -> str:
    text = f"holds in {chance.share:.1%} of the scenarios, for {chance.probability:.1%} wanted"
    text += f", and in {chance.fresh_share:.1%} of fresh samples" * (chance.fresh_share >= 0)
    lost = [
        *map(str, chance.given_up[:_MOST_LISTED]),
        *["..."][: len(chance.given_up[_MOST_LISTED:])],
    ]
    return text + f"; given up in {', '.join(lost)}" * bool(lost)


def summary(s: SolutionData) -> str:
    solver = f"{s.solver} ({s.linear_solver})" if s.linear_solver else s.solver
    rows = [
        ("objective", f"{s.objective:.8g}" + " (maximised)" * s.maximize),
        *_scenarios(s),
        ("check", f"largest relative error {s.check.worst:.1e}" if s.check.errors else "not run"),
        (
            "method",
            f"{s.method['name']}, {s.size['intervals']} intervals, {s.size['variables']} variables",
        ),
        ("solver", f"{solver} through {s.binding}, {counted(s.iterations)}, {s.seconds:.2f} s"),
        *((f"budget {name}", _budget(use)) for name, use in pooled_budgets(s).items()),
        *(
            (name, _variable(s, name, value))
            for name, value in common({**s.variables, **_fitted_starts(s)}).items()
        ),
        *((name, f"{t:.7g}") for name, t in common(s.events).items() if name not in s.variables),
        *(
            (f"{name} switches", ", ".join(f"{t:.6g}" for t in times))
            for name, times in common(s.switches).items()
        ),
        *[("other optima", ", ".join(f"{o.objective:.7g}" for o in s.others))] * bool(s.others),
        *(("warning", text) for text in s.warnings),
    ]
    width = max(len(label) for label, _ in rows)
    title = f"{s.layout.problem}: " + ("verified" if s.verified else f"NOT VERIFIED ({s.status})")
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])


def brief(s: SolutionData) -> dict[str, Any]:
    """Strict JSON: a number that is not finite is None."""

    def numbers(values: Any) -> Any:
        return np.where(np.isfinite(values), values, np.array(None)).tolist()

    def budgets(result: Result) -> dict[str, Any]:
        keys = ("spent", "limit", "slack", "shadow_price")
        uses = pooled_budgets(result).items()
        return {name: {key: numbers(getattr(use, key)) for key in keys} for name, use in uses}

    scenarios = [
        {
            "objective": numbers(one.objective),
            "weight": one.weight,
            "parameters": {name: one[name](one.start_time) for name in one.uncertain},
            "budgets": budgets(one),
        }
        for one in s.scenarios
    ]
    chances = {
        name: {**vars(chance), "fresh_share": numbers(chance.fresh_share)}
        for name, chance in s.chances.items()
    }
    copied = (
        "verified",
        "status",
        "message",
        "iterations",
        "seconds",
        "solver",
        "binding",
        "linear_solver",
        "method",
    )
    return {
        "problem": s.layout.problem,
        "objective": numbers(s.objective),
        **{key: getattr(s, key) for key in (*copied, "size", "timings", "switches", "warnings")},
        "errors": {key: numbers(error) for key, error in s.check.errors.items()},
        "variables": {key: numbers(value) for key, value in s.variables.items()},
        "optima": [o.objective for o in (s, *s.others) if o.verified],
        "events": s.events,
        "standard_errors": {key: numbers(value) for key, value in s.standard_errors.items()},
        "budgets": budgets(s),
        **({"scenarios": scenarios} if scenarios else {}),
        **({"chances": chances} if chances else {}),
    }
