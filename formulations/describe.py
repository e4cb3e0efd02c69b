"""A problem as readable text."""

from __future__ import annotations

import re

import casadi as ca
import numpy as np

from ..support.arrays import Array
from ..support.tape import Tape
from .declarations import Budget, Constraint, Declaration, Observation, Quantity, Range, entry_names
from .limits import joined
from .noise import KINDS, Normal, Poisson
from .scenarios.names import added
from .scenarios.names import own as own_name
from .scenarios.risk import described

#: Text, and how tightly it binds: 0 a comparison, 1 a sum, 2 a product, 3 a power, 4 an atom.
_Text = tuple[str, int]
_INFIX = {
    "add": (" + ", 1), "sub": (" - ", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("^", 3),
    "constpow": ("^", 3), "lt": (" < ", 0), "le": (" <= ", 0), "eq": (" == ", 0), "ne": (" != ", 0),
}  # fmt: skip
#: A formula is cut at this many characters, as nobody reads a longer one.
_LONGEST = 2_000
#: A list of more values than this is shown with a gap, so that it fits on a line.
_MOST_LISTED = 8


def _apply(operation: str, *operands: _Text) -> _Text:
    def wrapped(operand: _Text, level: int) -> str:
        return operand[0] if operand[1] >= level else f"({operand[0]})"

    first = operands[0]
    rewritten = {
        "sq": ("pow", first, ("2", 4)),
        "twice": ("mul", ("2", 4), first),
        "inv": ("div", ("1", 4), first),
    }
    if operation in rewritten:
        return _apply(*rewritten[operation])
    if operation == "neg":
        return f"-{wrapped(first, 2)}", 1
    if operation in _INFIX:
        sign, level = _INFIX[operation]
        right = level if operation in ("add", "mul") else level + 1
        text = wrapped(first, level + (level == 3)) + sign + wrapped(operands[1], right)
    else:
        text, level = f"{operation}({', '.join(operand[0] for operand in operands)})", 4
    # Shared subexpressions would otherwise make the text grow exponentially.
    return (text if len(text) <= _LONGEST else text[:_LONGEST] + " ..."), level


def formulas(expression: ca.SX, digits: int = 7) -> list[str]:
    """Each entry of `expression` in ordinary notation."""
    symbols = ca.symvar(expression)
    names = [(str(symbol), 4) for symbol in symbols]
    tape = Tape([ca.vertcat(ca.SX(0, 1), *symbols)], expression)
    texts = tape.run([names], lambda c: (f"{c:.{digits}g}", 4 if c >= 0 else 1), _apply)
    return [re.sub(r" \+ -", " - ", text) for text, _ in texts]


def _limited(body: str, lower: str, upper: str) -> str:
    if lower == upper:
        return f"{body} = {lower}"
    if upper == "inf":
        return "" if lower == "-inf" else f"{body} >= {lower}"
    return f"{body} <= {upper}" if lower == "-inf" else f"{lower} <= {body} <= {upper}"


def _ranges(bodies: list[str], limits: Range | None) -> list[str]:
    if limits is None:
        return []
    rows = zip(bodies, formulas(limits.lower), formulas(limits.upper), strict=True)
    return [text for row in rows if (text := _limited(*row))]


def _listed(values: list[str]) -> str:
    if len(set(values)) == 1:
        return values[0]
    if len(values) > _MOST_LISTED:
        values = [*values[: _MOST_LISTED - 2], "...", values[-1]]
    return "[" + ", ".join(values) + "]"


def _periods(grid: Array) -> str:
    widths = np.diff(grid)
    if np.allclose(widths, widths[0]):
        return f"each period of {widths[0]:g}"
    return "each period of " + _listed([f"{t:g}" for t in grid])


def _budget(budget: Budget) -> list[str]:
    rates = formulas(budget.rate)
    lows, highs = formulas(budget.limits.lower), formulas(budget.limits.upper)
    count = len(lows) // len(rates)
    note = "" if budget.periods is None else f", in {_periods(budget.periods)}"
    if budget.over_baseline:
        given = [f"{name} = {_listed(formulas(u))}" for name, u in budget.baseline.items()]
        note += f", over the baseline with {', '.join(given) or 'zero controls'}"
    note += _probably(budget)
    lines = []
    for k, name in enumerate(entry_names(budget.name, len(rates), len(rates) > 1)):
        low, high = (_listed(side[k * count : (k + 1) * count]) for side in (lows, highs))
        lines.append(f"{name}: {_limited(f'integral of ({rates[k]})', low, high)}{note}")
    return lines


def _data(quantity: Quantity) -> list[str]:
    if quantity.kind == "parameter" and quantity.value is not None:
        size = (
            f", a {quantity.shape[0]} by {quantity.shape[1]} matrix by rows"
            if quantity.shape
            else ""
        )
        return [f"{quantity.name} = {_listed([f'{v:.7g}' for v in quantity.value])}{size}"]
    if quantity.kind == "table" and quantity.grid is not None:
        return [f"{quantity.name}(t): a table of {len(quantity.grid)} rows"]
    return []


def _equations(problem: Declaration, quantity: Quantity) -> list[str]:
    if quantity.kind == "output":
        pairs = zip(quantity.entries, formulas(quantity.definition), strict=True)
        return [f"{name} = {text}" for name, text in pairs]
    if quantity.kind not in ("state", "algebraic"):
        return []
    form = "{0}' = {1}" if quantity.kind == "state" else "0 = {1}    (for {0})"
    return [
        form.format(n, formulas(problem.equations[n])[0] if n in problem.equations else "?")
        for n in quantity.entries
    ]


def _decision(quantity: Quantity) -> list[str]:
    held = "" if quantity.grid is None else f", constant in {_periods(quantity.grid)}"
    if quantity.rate is not None:
        held += f", changing by at most {_listed(formulas(quantity.rate.upper))} in a unit of time"
    return [(", ".join(_ranges(quantity.entries, quantity.bounds)) or quantity.name) + held]


def _probably(limit: Budget | Constraint) -> str:
    return "" if limit.probability is None else f", with probability {limit.probability:g}"


def _constraint(c: Constraint) -> list[str]:
    bodies = formulas(c.body)
    if c.times is None:
        note = f", at the {c.at}" if c.at else "" if c.during is None else f", {c.during}"
        return [f"{c.name}: {line}{note}{_probably(c)}" for line in _ranges(bodies, c.limits)]
    when, count = _listed(formulas(c.times)), c.times.numel()
    sides = formulas(c.limits.lower), formulas(c.limits.upper)
    limits = (
        [_listed(side[k * count : (k + 1) * count]) for side in sides] for k in range(len(bodies))
    )
    return [
        f"{c.name}: {_limited(body, *pair)}, at t = {when}{_probably(c)}"
        for body, pair in zip(bodies, limits, strict=True)
    ]


def _events(problem: Declaration) -> list[str]:
    lines = []
    for name, event in problem.events.items():
        free = event.free and f"{_decision(problem.quantities[name])[0]}, free"
        lines.append(free or f"{name} = {formulas(event.time)[0]}")
    return lines + [
        f"{name} jumps to {after} at t = {_listed(formulas(jump.times))}"
        for jump in problem.jumps
        for name, after in zip(jump.names, formulas(jump.after), strict=True)
    ]


def _observation(observation: Observation) -> str:
    data, kind = observation.data, KINDS[observation.data.noise]
    spread = _listed([f"{s:g}" for s in data.spread[data.known]])
    spread = spread if observation.spread is None else _listed(formulas(observation.spread))
    noise = [] if kind is Normal else [f"{kind.name} noise"]
    noise += [f"{kind.word} {'from the residuals' if data.scaled else spread}"] * (
        kind is not Poisson
    )
    what = (
        "values" if data.over is None else f"totals over {_listed([f'{t:g}' for t in data.over])}"
    )
    return (
        f"{observation.name}: {_listed(formulas(observation.body))}, {data.known.sum()} {what} "
        f"from t = {data.times.min():g} to {data.times.max():g}, {', '.join(noise)}"
    )


def _scenarios(problem: Declaration) -> list[str]:
    scenarios = problem.scenarios
    assert scenarios is not None
    given = problem.of_kind("parameter")
    defaults = joined((q.value for q in given), float)
    values = dict(zip((name for q in given for name in q.entries), defaults, strict=True))
    numbers = range(len(scenarios))
    rows = {name: [values[own_name(k, name)] for k in numbers] for name in scenarios.uncertain}
    rows["their weights"] = [values[added(k, "weight")] for k in numbers]
    lines = [f"{name} = {_listed([f'{v:.7g}' for v in row])}" for name, row in rows.items()]
    lines += [
        f"each has its own {n} from t = {formulas(t)[0]}" for n, t in scenarios.learning.items()
    ]
    title = (
        f"{len(scenarios):,} scenarios, of whose objectives the {described(scenarios.level)} counts"
    )
    return [title, *(f"    {line}" for line in lines)]


def describe(problem: Declaration) -> str:
    """The whole declaration, finished or not."""
    if problem.scenarios is not None:
        return "\n".join([describe(problem.scenarios.original), *_scenarios(problem)])
    end = "final_time" if problem.end is None else f"{problem.end:g}"
    quantities = problem.quantities.values()
    sections: dict[str, list[str]] = {}
    if problem.objective is not None:
        running, terminal = formulas(
            ca.vertcat(problem.objective.running, problem.objective.terminal)
        )
        parts = [f"integral of ({running})"] * (running != "0")
        parts += [f"({terminal}) at t = {end}"] * (terminal != "0")
        sections["maximize" if problem.objective.maximize else "minimize"] = [" + ".join(parts)]
    if problem.observations:
        objective = sections.setdefault("minimize", [])
        plain = all(
            o.data.noise == "normal" and o.spread is None for o in problem.observations.values()
        )
        term = "((model - value)/sigma)^2" if plain else "-2 log likelihood, less a constant"
        objective.append("+ " * bool(objective) + f"the sum of the observations' {term}")
    sections["equations"] = [line for q in quantities for line in _equations(problem, q)]
    sections["states"] = [
        line
        for q in quantities
        if q.kind in ("state", "algebraic")
        for line in _ranges([f"{n}({problem.start:g})" for n in q.entries], q.initial)
        + _ranges([f"{n}({end})" for n in q.entries], q.final)
        + [f"{n}({end}) = {n}({problem.start:g})" for n in q.entries if q.periodic]
        + _ranges(q.entries, q.bounds)
    ]
    own = [q for q in quantities if q.name not in (*problem.events, *problem.peaks)]
    for kind in ("control", "variable"):
        sections[kind + "s"] = [line for q in own if q.kind == kind for line in _decision(q)]
    sections["events"] = _events(problem)
    sections["observations"] = [_observation(o) for o in problem.observations.values()]
    sections["budgets"] = [line for b in problem.budgets.values() for line in _budget(b)]
    sections["constraints"] = [
        line for c in problem.constraints.values() for line in _constraint(c)
    ]
    sections["parameters"] = [line for q in quantities for line in _data(q)]
    lines = [
        f"Problem {problem.name}: t from {problem.start:g} to {end} {problem.time_unit}".strip()
    ]
    for title, body in sections.items():
        lines += [title, *(f"    {line}" for line in body)] if body else []
    return "\n".join(lines)
