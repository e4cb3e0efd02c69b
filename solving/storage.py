"""Solutions as JSON files. docs/files.md describes the format."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from ..formulations.declarations import Measurements
from ..formulations.layout import Layout, Slot
from ..formulations.noise import KINDS
from ..formulations.scenarios.names import added, owner
from ..simulation.budgets import BudgetUse, plain
from ..simulation.piecewise import Piecewise
from ..simulation.scenario_parts import Spread, pooled_budgets
from ..simulation.trajectory import Trajectory
from ..solvers.attempts import Attempt, Attempts
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.files import PathLike, decode, read_bytes, write_text
from ..transcriptions.mesh import Mesh
from ..transcriptions.nlp.scaled import Point
from ..verification.check import Check
from .chances import Chance
from .fits.covariance import Covariance
from .records import Restart, SolutionData

S = TypeVar("S", bound=SolutionData)

FORMAT, VERSION = "ocpkit-solution", 4
MAX_BYTES = 512 * 2**20
#: What reading a value of the wrong type or shape can raise.
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)
#: No method has a degree, or a number of steps, above this.
_HIGHEST_ORDER = 10_000
_GROUPS = ("state", "control", "output", "variable", "parameter")


def _encoded(value: Any) -> Any:
    """Plain JSON data. It has no infinity or NaN, so those are written as words."""
    if is_dataclass(value):
        return {f.name: _encoded(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _encoded(value.tolist())
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_data(solution: SolutionData) -> dict[str, Any]:
    solution.flat_gradient(), solution.optimality_curve()
    content = {name: _encoded(getattr(solution, name)) for name in _READERS}
    # The options of a user's own solver may be any objects, which are kept as their descriptions.
    content["options"] = json.loads(json.dumps(content["options"], default=repr, skipkeys=True))
    content["chances"] = _encoded(solution.chances)
    matrix = solution.covariance
    content["covariance"] = {"names": matrix.names, "matrix": _encoded(np.asarray(matrix))}
    if solution.spread is not None:
        content["scenarios"] = _encoded(solution.spread)
    # Names are listed, not keyed, because their order matters and tools that edit JSON sort keys.
    for layout in (part["layout"] for part in (content, content.get("scenarios")) if part):
        layout["slots"] = [{"name": name, **slot} for name, slot in layout["slots"].items()]
    for attempt in content["attempts"]:
        for key in ("linear_solver", "stage"):  # these keys are optional
            if not attempt[key]:
                del attempt[key]
    if solution.restart.mesh.control_points is None:  # and so is this one
        del content["restart"]["mesh"]["control_points"]
    if solution.others:
        content["others"] = list(map(to_data, solution.others))
    return {"format": FORMAT, "version": VERSION, **content}


def save(solution: SolutionData, path: PathLike) -> None:
    write_text(path, json.dumps(to_data(solution), allow_nan=False, separators=(",", ":")) + "\n")


def load(path: PathLike, kind: type[S]) -> S:
    text = decode(read_bytes(path, MAX_BYTES))
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    return checked_from_data(data, path, kind)


def checked_from_data(data: Any, path: PathLike, kind: type[S]) -> S:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path} is not a solution saved by ocpkit.")
    if not isinstance(data.get("version"), int | float):
        raise InputError(f"{path} is damaged: its 'version' is not a number.")
    if data["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {data.get('version')!r}, and this ocpkit reads versions "
            f"1 to {VERSION}. Upgrade ocpkit."
        )
    try:
        return from_data(data, kind)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def from_data(data: dict[str, Any], kind: type[S]) -> S:
    values, data = {}, {**data, **_SINCE_VERSION_2} if data.get("version") == 1 else data
    data = {**data, "kkt_error": math.nan} if data.get("version") in (1, 2) else data
    data = {**data, **_SINCE_VERSION_4} if data.get("version") in (1, 2, 3) else data
    for name, read in {**_READERS, "chances": _named(_chance), "covariance": _covariance}.items():
        try:
            values[name] = read(data[name])
        except _MALFORMED as error:
            raise InputError(f"its '{name}' is missing or malformed ({error}).") from None
    others = data.get("others", [])
    if not isinstance(others, list) or not all(
        isinstance(o, dict) and "others" not in o for o in others
    ):
        raise InputError("its 'others' are not a list of solutions.")
    values["odds"] = values.pop("chances")
    solution = kind(**values, others=[from_data(other, kind) for other in others])
    if solution.verified and not math.isfinite(solution.objective):
        raise InputError("its 'objective' is not finite, though it is marked as verified.")
    _refuse_wrong_sizes(solution)
    if "scenarios" in data:
        try:
            solution.spread = _spread(data["scenarios"])
            _refuse_misfits(solution)
        except _MALFORMED as error:
            raise InputError(
                f"its 'scenarios' are malformed, or do not match it ({error})."
            ) from None
    for name, found in solution.observations.items():
        if (
            name not in solution.layout.slots
            or found.values.shape[1] != solution.layout.slots[name].size
        ):
            raise InputError(f"its observation '{name}' matches none of its names.")
    return solution


def _refuse_wrong_sizes(solution: SolutionData) -> None:
    """Raise unless the parts of a solution fit its names and each other."""
    sizes = dict.fromkeys(_GROUPS, 0)
    for slot in solution.layout.slots.values():
        sizes[slot.group] += slot.size
    for group, size in sizes.items():
        if solution.curve(group).columns < size:
            raise InputError(f"it has fewer columns than {group} names.")
    path, (start, end) = solution.path, solution.horizon
    assert path.costates is not None
    fits = {
        "final_time": -math.inf < start < math.inf
        and (start < end < math.inf or not solution.verified),
        "parameter_values": len(solution.parameter_values) == sizes["parameter"],
        "gradient": len(solution.flat_gradient()) == sizes["parameter"],
        "path": sizes["state"] and path.costates.columns >= sizes["state"],
        "optimality": solution.optimality_curve().columns >= 2 + sizes["control"],
        "jump_times": not solution.verified or np.isfinite(solution.jump_times).all(),
    }
    for name in (name for name, fitting in fits.items() if not fitting):
        raise InputError(f"its '{name}' does not match the rest.")


def _exactly(kind: type) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if kind is int and isinstance(value, float) and value.is_integer():
            return int(value)
        if type(value) is not kind:
            raise TypeError(f"expected {kind.__name__}")
        return value

    return read


def _array(value: Any) -> Array:
    if value is None:
        raise TypeError("expected numbers")
    return np.array(value, dtype=float)


def _vector(value: Any) -> Array:
    if (array := _array(value)).ndim != 1:
        raise TypeError("expected a list of numbers")
    return array


def _points(value: Any) -> Array:
    """Normalised times, which rise from 0 to 1."""
    points = _vector(value)
    if len(points) < 2 or not np.allclose(points[[0, -1]], [0, 1]) or (np.diff(points) < 0).any():
        raise ValueError("its times do not rise from 0 to 1")
    return points


def _listed(read: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    return lambda data: list(map(read, _exactly(list)(data)))


def _named(read: Callable[[Any], Any], *needed: str) -> Callable[[Any], dict[str, Any]]:
    return lambda data: {name: read(data[name]) for name in (*_exactly(dict)(data), *needed)}


def _curve(data: dict[str, Any]) -> Piecewise:
    breaks, coefficients = _points(data["breaks"]), _array(data["coefficients"])
    if (
        coefficients.ndim != 3
        or not coefficients.shape[1]
        or breaks.shape != (len(coefficients) + 1,)
        or not (np.diff(breaks) > 0).all()
    ):
        raise ValueError("pieces and breaks do not match")
    lower, upper = (
        np.broadcast_to(_array(data[k]), coefficients.shape[2]) for k in ("lower", "upper")
    )
    return Piecewise(breaks, coefficients, lower, upper)


def _path(data: dict[str, Any]) -> Trajectory:
    states, controls, algebraics, costates = (
        _curve(data[k]) for k in ("states", "controls", "algebraics", "costates")
    )
    return Trajectory(
        states, controls, algebraics, _vector(data["statics"]), costates, _vector(data["prices"])
    )


def _shape(slot: dict[str, Any]) -> tuple[int, ...]:
    """A matrix's rows and columns. Version 1 had no matrices, and no such key."""
    shape = tuple(map(_exactly(int), slot.get("shape", ())))
    if shape and (len(shape) != 2 or min(shape) < 1 or math.prod(shape) != slot["size"]):
        raise ValueError("a shape does not match its size")
    return shape


def _measurements(data: dict[str, Any]) -> Measurements:
    times, values, sigma = (_array(data[k]) for k in ("times", "values", "sigma"))
    if (
        values.ndim != 2
        or times.shape != values.shape[:1]
        or sigma.shape != values.shape
        or not (sigma > 0).all()
    ):
        raise ValueError("times, values and sigma do not match")
    # These came with version 4.
    noise = KINDS[data.get("noise", "normal")]
    shapes = {"size": values.shape, "over": times.shape, "fitted": (3, *values.shape)}
    more = {key: _array(data[key]) for key in shapes if data.get(key) is not None}
    if any(table.shape != shapes[key] for key, table in more.items()):
        raise ValueError("its size, over or fitted values do not match the data")
    if not all((more[key] > 0).all() for key in more.keys() - {"fitted"}):
        raise ValueError("its size and over must be above 0")
    return Measurements(times, values, sigma, _exactly(bool)(data["scaled"]), noise.name, **more)


def _covariance(data: dict[str, Any]) -> Covariance:
    return Covariance(_array(data["matrix"]), _listed(_exactly(str))(data["names"]))


def _chance(data: dict[str, Any]) -> Chance:
    shares = {key: float(data[key]) for key in ("probability", "share", "fresh_share")}
    return Chance(given_up=_listed(_exactly(int))(data["given_up"]), **shares)


def _layout(data: dict[str, Any]) -> Layout:
    kinds = {"kind": str, "group": str, "first": int, "size": int, "vector": bool, "label": str}
    slots = {
        _exactly(str)(slot["name"]): Slot(
            **{key: _exactly(kind)(slot[key]) for key, kind in kinds.items()},
            shape=_shape(slot),
        )
        for slot in data["slots"]
    }
    counts = dict.fromkeys(_GROUPS, 0)
    for slot in sorted(slots.values(), key=lambda slot: slot.first):
        if slot.first != counts[slot.group] or slot.size < 1 or (slot.size > 1 and not slot.vector):
            raise ValueError("its columns overlap, or leave a gap")
        if slot.group != (slot.kind if slot.kind in counts else "output"):
            raise ValueError("a name is in the wrong group")
        counts[slot.group] += slot.size
    return Layout(str(data["problem"]), str(data["time_unit"]), slots)


def _spread(data: dict[str, Any]) -> Spread:
    learning = {name: float(time) for name, time in data["learning"].items()}
    uncertain = list(map(_exactly(str), _exactly(list)(data["uncertain"])))
    return Spread(
        _layout(data["layout"]),
        uncertain,
        float(data["level"]),
        _array(data["objectives"]),
        learning,
    )


def _refuse_misfits(solution: SolutionData) -> None:
    """Raise unless each scenario can be picked out of the whole."""
    spread = solution.spread
    assert spread is not None
    count = sum(name == added(owner(name), "weight") for name in solution.layout.slots)
    if spread.objectives.shape != (count,) or not count or not 0 <= spread.level <= 1:
        raise ValueError("wrong objectives or level")
    for one in solution.scenarios:
        slots = one.layout.slots.values()
        if not one.description or any(s.columns.stop > one.curve(s.group).columns for s in slots):
            raise ValueError("wrong names")
    pooled_budgets(solution)


def _budget(data: dict[str, Any]) -> BudgetUse:
    spent, low, high, price = (
        plain(data[k]) for k in ("spent", "at_least", "at_most", "shadow_price")
    )
    periods, shapes = _vector(data["periods"]), set(map(np.shape, (spent, low, high, price)))
    if (
        len(shapes) > 1
        or len(periods) < 2
        or np.size(spent) % (len(periods) - 1)
        or not np.size(spent)
    ):
        raise ValueError("its figures do not match its periods")
    return BudgetUse(spent, low, high, price, periods)


def _check(data: dict[str, Any]) -> Check:
    errors = _named(float)(data["errors"])
    tolerances = _named(float, *errors)(data["tolerances"])
    where = _named(_exactly(str), *errors)(data["where"])
    return Check(errors, tolerances, where, float(data["objective"]), int(data["windows"]))


def _count(value: Any) -> int | None:
    """Since version 3, a count of iterations that is not known is null."""
    return None if value is None else _exactly(int)(value)


def _attempt(data: dict[str, Any]) -> Attempt:
    text = _exactly(str)
    return Attempt(
        text(data["reason"]),
        _exactly(int)(data["intervals"]),
        text(data["status"]),
        _count(data["iterations"]),
        float(data["objective"]),
        float(data["seconds"]),
        text(data.get("linear_solver", "")),
        text(data.get("stage", "")),
    )


def _method(data: dict[str, Any]) -> dict[str, Any]:
    _exactly(str)(data["name"])
    return data


def _restart(data: dict[str, Any]) -> Restart:
    saved = data["mesh"]
    coarser = _points(saved["control_points"]) if "control_points" in saved else None
    points, orders = (
        _array(saved["points"]),
        np.array(_listed(_exactly(int))(saved["orders"]), np.intp),
    )
    x, rows, bounds = (_vector(data["point"][k]) for k in ("x", "rows", "bounds"))
    if points.shape != (len(orders) + 1,) or not 0 < orders.min() <= orders.max() <= _HIGHEST_ORDER:
        raise ValueError("its mesh has the wrong orders")
    if len(x) != len(bounds):
        raise ValueError("its variables and their multipliers differ in number")
    return Restart(Mesh(points, orders, coarser), Point(x, rows, bounds))


_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("objective", "start_time", "final_time", "seconds", "kkt_error"), float),
    **dict.fromkeys(("verified", "maximize"), _exactly(bool)),
    **dict.fromkeys(("status", "message", "solver", "binding"), _exactly(str)),
    **dict.fromkeys(("warnings", "conflicts"), _listed(_exactly(str))),
    "switches": _named(_listed(float)),
    "method": _method,
    "options": _exactly(dict),
    "timings": _named(float),
    "evaluations": _named(_exactly(int)),
    "size": _named(_exactly(int), "intervals", "variables"),
    "iterations": _count,
    "layout": _layout,
    "check": _check,
    "budgets": _named(_budget),
    "attempts": lambda data: Attempts(map(_attempt, data)),
    "history": lambda data: _array(data).reshape(-1, 3),
    **dict.fromkeys(("parameter_values", "gradient"), _vector),
    "path": _path,
    **dict.fromkeys(("outputs", "optimality"), _curve),
    "restart": _restart,
    "events": _named(float),
    "jump_times": _listed(float),
    "observations": _named(_measurements),
    "standard_errors": _named(lambda error: plain(_array(error))),
}
#: The migration from version 1, which had no events, jumps or fits: what these fields were then.
_SINCE_VERSION_2: dict[str, Any] = {
    "events": {},
    "jump_times": [],
    "observations": {},
    "standard_errors": {},
}
#: Earlier versions did not keep a fit's covariance, and had no limits with a probability.
_SINCE_VERSION_4: dict[str, Any] = {"covariance": {"names": [], "matrix": []}, "chances": {}}
