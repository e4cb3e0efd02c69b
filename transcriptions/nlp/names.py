"""Readable, distinct names for an NLP's variables and rows."""

from __future__ import annotations

from collections import Counter

from ...formulations.model import Model
from .assembly import Role, Tags


def names(model: Model, tags: Tags) -> list[str]:
    """Each name is the user's, with `@k` for its k-th occurrence over time where it has several."""

    def with_baselines(own: list[str]) -> list[str]:
        marks = ["", *(f"baseline{k or ''}." for k in range(len(model.baselines)))]
        return [mark + name for mark in marks for name in own]

    states, algebraics = (
        with_baselines(model.names["state"]),
        with_baselines(model.names["implicit"]),
    )
    tables = {
        Role.STATE: states,
        Role.CONTROL: model.names["control"],
        Role.ALGEBRAIC: algebraics,
        Role.STATIC: model.names["variable"],
        Role.OBJECTIVE: ["objective"],
        Role.DEFECT: [f"ode.{name}" for name in states],
        Role.JUMP: [f"jump.{name}" for name in states],
        Role.RESIDUAL: [f"equation.{name}" for name in algebraics],
        Role.PATH: [f"constraint.{name}" for name in model.path.names],
        Role.BOUNDARY: [f"constraint.{name}" for name in model.boundary.names],
        Role.BUDGET: [
            f"budget.{account.name}" for account in model.accounts for _ in account.limits
        ],
        Role.TIE: [f"extrapolation.{name}" for name in model.names["control"]],
    }
    # The .row and .col files have one name on each line, so a name cannot hold a line break.
    stems = [
        " ".join(tables[Role(role)][column].split())
        for role, column in zip(tags.role, tags.column, strict=True)
    ]
    total, seen, result = Counter(stems), Counter[str](), []
    for stem in stems:
        result.append(f"{stem}@{seen[stem]}" if total[stem] > 1 else stem)
        seen[stem] += 1
    return result
