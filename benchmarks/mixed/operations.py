"""Take one mixed problem through every public operation, and compare what they give."""

from __future__ import annotations

import copy
import pickle
import tempfile
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import ocpkit as ok

from .features import Mixed, features_of, generate

#: Two verified objectives may each be off by the check's tolerance.
AGREEMENT = 2e-4
METHODS = (ok.LGR, ok.MultipleShooting)
_QUIET = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "print_time": False,
    "show_eval_warnings": False,
}


@dataclass
class Report:
    """`faults` are raw exceptions and disagreements. The other two lists are honest outcomes."""

    seed: int
    features: list[str]
    faults: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    unverified: list[str] = field(default_factory=list)
    solves: int = 0


class Trial:
    """Each method in `OPERATIONS` does some things with the problem, and notes what is amiss."""

    def __init__(self, case: Mixed, report: Report, folder: Path, time_limit: float | None) -> None:
        self.case, self.p, self.report, self.folder = case, case.problem, report, folder
        self.time_limit = time_limit
        self.method, self.other = METHODS[case.seed % 2], METHODS[1 - case.seed % 2]
        self.optima: list[float] = []

    @cached_property
    def first(self) -> ok.Solution:
        return self.solved("cold", self.method())

    def solved(self, label: str, method: Any, problem: Any = None, **more: Any) -> ok.Solution:
        s = ok.solve(problem or self.p, method, throw=False, time_limit=self.time_limit, **more)
        return self.judged(label, s, adaptive=method.intervals is None)

    def judged(self, label: str, s: ok.Solution, adaptive: bool) -> ok.Solution:
        """Every problem is feasible, and a convex one has one optimum."""
        self.report.solves += adaptive
        if s.status == "infeasible":
            self.report.faults.append(f"{label}: called infeasible")
        if s.verified:
            if self.optima and self.case.convex:
                self.same(f"{label}: the optimum", s.objective, self.optima[0])
            self.optima.append(s.objective)
        elif adaptive:
            self.report.unverified.append(f"{label}: {s.message}")
        if s.verified or (adaptive and np.isfinite(s.objective)):
            self.same(f"{label}: its simulation", ok.simulate(self.p, s).objective, s.objective)
        return s

    def same(self, label: str, value: float, expected: float, tolerance: float = AGREEMENT) -> None:
        if not abs(value - expected) <= tolerance * abs(expected):
            self.report.faults.append(f"{label} gives {value:.8g}, not {expected:.8g}")

    def both_methods(self) -> None:
        assert self.first
        self.solved("the other method", self.other())

    def fixed_meshes(self) -> None:
        coarse = self.solved("a coarse mesh", self.method(3))
        self.solved("a fixed mesh", self.other(30), warm_start=coarse)
        self.solved("the coarse mesh again", self.method(3), warm_start=self.first)

    def from_a_solution(self) -> None:
        s = self.solved("from a solution", self.other(), warm_start=self.first)
        if s.verified and self.first.verified:
            loss = (s.objective - self.first.objective) * (-1 if s.maximize else 1)
            self.same("from a solution: no loss", abs(s.objective) + max(loss, 0), abs(s.objective))

    def from_a_simulation(self) -> None:
        run = ok.simulate(self.p, self.first)
        self.solved("from a simulation", self.method(), warm_start=run)

    def from_a_random_start(self) -> None:
        start = ok.random_start(self.p, seed=self.case.seed)
        self.solved("from a random start", self.other(), warm_start=start)

    def from_cross_entropy(self) -> None:
        start = ok.cross_entropy(
            self.p, knots=3, refine=False, samples=32, max_iterations=3, steps=40, threads=1
        )
        self.solved("from cross-entropy", self.method(), warm_start=start)

    def from_the_sweep(self) -> None:
        self.solved("from the sweep", self.other(), warm_start=ok.sweep(self.p, max_iterations=5))

    def from_a_file(self) -> None:
        self.first.to_csv(path := self.folder / "start.csv")
        self.solved("from a table", self.method(), warm_start=ok.read_warm_start(path, self.p))

    def from_many_starts(self) -> None:
        self.solved("from many starts", self.method(), starts=2, seed=self.case.seed)

    def stopped_early(self) -> None:
        for limit in ({"time_limit": 1e-9}, {"options": {"max_iter": 2}}):
            s = ok.solve(self.p, self.method(), throw=False, **limit)
            if np.isfinite(s.objective):
                self.same(f"at {limit}", ok.simulate(self.p, s).objective, s.objective)
            s.save(self.folder / "stopped.json")
            assert str(ok.load(self.folder / "stopped.json")) == str(s)

    def saved(self) -> None:
        self.first.save(path := self.folder / "solution.json")
        for back in (ok.load(path), pickle.loads(pickle.dumps(self.first))):
            assert str(back) == str(self.first)
            np.testing.assert_equal(back.table(), self.first.table())
            np.testing.assert_equal(back.sensitivities, self.first.sensitivities)
        self.solved("from a saved solution", self.method(), warm_start=back)

    def copied(self) -> None:
        other = pickle.loads(pickle.dumps(copy.deepcopy(self.p)))
        assert str(other) == str(self.p)
        s = self.solved("a copy", self.method(), other)
        if s.verified and self.first.verified:
            self.same("a copy", s.objective, self.first.objective)

    def exported(self) -> None:
        nlp = ok.transcribe(self.p, self.other(20), warm_start=self.first)
        problem, arguments = nlp.to_casadi()
        x = ca.nlpsol("solver", "ipopt", problem, {**_QUIET, "ipopt.max_iter": 100})(**arguments)[
            "x"
        ]
        self.judged("exported", nlp.solution(x, throw=False), adaptive=False)
        ok.transcribe(self.p, self.method(3)).write_nl(self.folder / "problem.nl")

    def one_run(self) -> None:
        """IPOPT and fatrop solve one NLP, as does CasADi with its parameters left open."""
        nlp = ok.transcribe(self.p, self.method(8))
        nlp = nlp.at({n: 1.01 * v for n, v in self.first.parameters.items() if "decay" in n})
        start = nlp.start(self.first, multipliers=True)
        run = nlp.solve(start, options=nlp.handover(start), time_limit=self.time_limit)
        other = nlp.solve(run, solver="fatrop", options={"max_iter": 50})
        problem, arguments = nlp.to_casadi(parameters=True)
        value = ca.Function("f", [problem["x"], problem["p"]], [problem["f"]])(
            run.x, arguments["p"]
        )
        self.same("with open parameters", float(value), run.objective, 1e-9)
        if other.status.startswith("Crashed") or (other.converged and other.kkt_error > 1e-3):
            self.report.faults.append(f"fatrop: {other}")
        if self.case.convex and max(run.kkt_error, other.kkt_error) < 1e-7:
            self.same("fatrop", other.objective, run.objective)
        assert nlp.solution(run, throw=False).iterations == run.iterations

    def again(self) -> None:
        """Prepared solves agree with fresh ones, and a derivative with their differences."""
        name = next(name for name in self.first.parameters if "decay" in name)
        again, value = ok.prepare(self.p, self.method()), self.first.parameters[name]
        sides = [
            again.solve({name: k * value}, check=False, throw=False) for k in (1 - 1e-5, 1 + 1e-5)
        ]
        s = again.solution
        # Along a limit on a state, and where a slope switches, the NLP's own derivative is wrong.
        touches = not {"state_bound", "max_rate"}.isdisjoint(self.report.features)
        if (
            s.verified
            and not touches
            and all(side.attempts[-1].reason == "Newton steps" for side in sides)
        ):
            state, t = s.layout.names("state")[0], s.clock(0.87)
            slope = (sides[1][state](t) - sides[0][state](t)) / (2e-5 * value)
            size = abs(slope) + abs(s[state](t)) / value
            if abs(s.derivative(state, name)(t) - slope) > 0.02 * size:
                self.report.faults.append(
                    f"derivative: {s.derivative(state, name)(t)}, not {slope}"
                )
        for values in ({name: 1.02 * value}, {name: 1.6 * value}):
            s = again.solve(values, throw=False, time_limit=self.time_limit)
            if s.verified:
                self.same("prepared: its simulation", ok.simulate(self.p, s).objective, s.objective)
        fresh = ok.solve(
            self.p, self.method(), parameters=values, throw=False, time_limit=self.time_limit
        )
        if s.verified and fresh.verified and self.case.convex:
            self.same("prepared", s.objective, fresh.objective)

    def replanned(self) -> None:
        """With no error in the model, planning again changes nothing."""
        if self.first.verified and self.case.convex:
            loop = ok.replan(self.p, 0.43 * (self.first.final_time - self.first.start_time))
            self.same("replan", loop.objective, self.first.objective)
            self.report.unverified += [f"replan: {note}" for note in loop.notes]

    def from_arrays(self) -> None:
        table, names = self.first.table(), self.first.layout.names("control")
        values = {name: table[name] for name in names} | self.first.variables
        start = ok.warm_start(self.p, next(iter(table.values())), values)
        self.solved("from arrays", self.method(), warm_start=start)

    def evaluated(self) -> None:
        """At the values that it was made for, a verified plan keeps every limit."""
        s = self.first
        if not s.verified:
            return
        plans = s.scenarios or [s]
        found = ok.evaluate(self.p, s, {"decay": [one.parameters["decay"] for one in plans]})
        for value, one in zip(found.objectives, plans, strict=True):
            self.same("evaluate", value, one.objective)
        for name, row in found.breaches.items():
            allowed = s.chances[name].given_up if name in s.chances else []
            if np.delete(row, allowed).max(initial=0) > AGREEMENT / 2:
                self.report.faults.append(f"evaluate: breaks {name}")

    def drawn_and_profiled(self) -> None:
        """No value of an unknown fits better than the fit, and a draw is a simulation."""
        s = self.first
        if not (s.verified and s.observations):
            return
        name = "share" if "share" in s.variables else "inflow"
        profile = s.profile(name, [0.15]) if self.case.convex else None
        if profile is not None:
            self.same("profile", np.nanmin(profile.objectives), s.objective)
        draws = s.sample(3)
        if "share" in draws:
            span = draws.get("final_time", [s.final_time])[0] - s.start_time
            left = 20 * draws["share"][0] * np.exp(-s.parameters["decay"] * span)
            self.same("sample", draws["final(stock)"][0], left)


OPERATIONS: tuple[Callable[[Trial], None], ...] = (
    *(Trial.both_methods, Trial.fixed_meshes, Trial.from_a_solution, Trial.from_a_simulation),
    *(Trial.from_a_random_start, Trial.from_cross_entropy, Trial.from_the_sweep, Trial.from_a_file),
    *(Trial.from_many_starts, Trial.stopped_early, Trial.saved, Trial.copied, Trial.exported),
    *(Trial.one_run, Trial.again, Trial.replanned, Trial.from_arrays, Trial.evaluated),
    Trial.drawn_and_profiled,
)


def trial(seed: int, time_limit: float | None = None) -> Report:
    report = Report(seed, features_of(seed))
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", ok.OcpkitWarning)
        try:
            run = Trial(generate(seed), report, Path(folder), time_limit)
            run.p.model()
        except ok.ProblemError as error:
            report.refusals.append(f"declaring: {error}")
            return report
        for operation in OPERATIONS:
            try:
                operation(run)
            except ok.OcpkitError as error:
                report.refusals.append(f"{operation.__name__}: {error}")
            except Exception:
                report.faults.append(f"{operation.__name__}: {traceback.format_exc(limit=-3)}")
    return report
