"""From the chosen result to the `Solution` that the user reads."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from ..simulation.piecewise import Piecewise
from ..simulation.result import Result
from ..simulation.simulate import uncontrolled
from ..simulation.trajectory import SAMPLES
from ..solvers.candidate import Candidate
from ..solvers.deadline import INTERRUPTED, Deadline
from ..solvers.runner import Runner
from ..solvers.stationarity import kkt_error
from ..support.arrays import spread
from ..support.errors import OcpkitWarning
from ..support.turns import one_at_a_time
from ..transcriptions.accuracy.pontryagin import conditions
from ..transcriptions.mesh import Mesh
from ..verification.finding import Verdict
from .caveats import caveats
from .chances import chances_of
from .diagnosis import explain
from .fits.report import IN_DOUBT, fit_report
from .history import History
from .prices import with_least_prices
from .records import Restart
from .refinement.junctions import switches
from .sensitivity import among_weights, derivatives
from .solution import Interrupted, Solution, SolveError
from .unverified import effort_of, with_true_objective

UNCHECKED = "unchecked"


@np.errstate(all="ignore")
def conclude(
    verdict: Verdict,
    runner: Runner,
    history: History | None = None,
    stopped: str | None = None,
    checked: bool = True,
) -> Solution:
    """The solution, whether or not it is verified."""
    candidate, verified = verdict.candidate, verdict.verified and stopped is None
    status, conflicts = "verified", list[str]()
    message = "An independent simulation confirms this local optimum."
    if stopped is not None:
        kept = "The best converged result" if candidate.run.converged else "The last iterate"
        status = stopped
        message = f"Stopped early ({stopped}). {kept} is kept, and can serve as a warm start."
    elif not checked:
        status, message = UNCHECKED, "It is an optimum of the NLP, and has not been checked."
    elif not verified:
        status, message, conflicts = explain(verdict, runner, history)
    if verified:
        verdict = replace(verdict, candidate=(candidate := with_least_prices(candidate)))
    statement, rollout = candidate.statement.rolled_back(candidate.rollout)
    written, nlp = statement.instance, candidate.nlp
    if verified:  # what is left below zero is within the tolerance
        floor = np.where(np.resize(written.nonnegative, rollout.path.states.columns), 0.0, -np.inf)
        states = rollout.path.states.clipped(floor, np.inf)
        rollout = replace(rollout, path=replace(rollout.path, states=states))
    result = Result.fields(written, rollout)
    # On a mesh that the user has fixed, the optimum of the transcription is what was asked for.
    asked_for = candidate.method.intervals is not None and candidate.run.converged
    if checked and not (
        verdict.tested or (asked_for and not stopped and not candidate.statement.chain)
    ):
        claimed = result["objective"]
        result = with_true_objective(result, written, rollout.path, runner.deadline)
        if stopped and result["objective"] != claimed:
            message += f" Its objective is from a simulation. The solver's own was {claimed:.7g}."
    notes = caveats(verdict) if candidate.run.converged and checked and not stopped else []
    result["standard_errors"] = {}
    if written.model.declared.observations:
        of_fit, doubts = fit_report(candidate, written, verified)
        unsettled = verified and history is not None and history.task.written.instance.fit_in_doubt
        result, notes = result | of_fit, notes + doubts + [IN_DOUBT] * unsettled
    clock, gradient = candidate.instance.clock(candidate.path.statics), derivatives(verdict)
    shares = np.interp(candidate.mesh.points, clock.knots, clock.shares)
    times = {
        name: written.clock(rollout.path.statics)(switches(written, rollout.path, k)).tolist()
        for k, name in enumerate(written.model.names["control"] if verified else ())
    }
    return Solution(
        **result,
        verified=verified,
        status=status,
        message=message,
        check=verdict.check,
        warnings=notes,
        conflicts=conflicts,
        switches={name: found for name, found in times.items() if found},
        method=candidate.method.settings(),
        size={
            "intervals": len(candidate.mesh),
            "variables": nlp.n,
            "constraints": nlp.m,
            "nonzeros": len(nlp.jacobianstructure()[0]),
        },
        restart=Restart(Mesh(shares, candidate.mesh.orders), candidate.point),
        optimality=partial(_optimality, candidate, written.model.u.numel()),
        gradient=lambda: among_weights(written, gradient()[: len(written.parameters)]),
        odds=partial(chances_of, written, rollout, verified),
        uncontrolled=partial(uncontrolled, written, rollout.path),
        origin=candidate
        if candidate.solved and candidate.statement.exact and not stopped
        else None,
        kkt_error=kkt_error(nlp, candidate.run.iterate),
        **effort_of(runner),
    )


def delivered(solution: Solution, deadline: Deadline, throw: bool) -> Solution:
    """Issue its warnings; and raise it in an error if it is not verified and `throw` is set."""
    for note in solution.warnings:
        warnings.warn(note, OcpkitWarning, stacklevel=3)
    if deadline.reason == INTERRUPTED:
        raise Interrupted(solution)
    if throw and not solution.verified:
        name = solution.layout.problem
        raise SolveError(f"No verified optimum of '{name}'. {solution.message}", solution)
    return solution


@np.errstate(all="ignore")
def _optimality(candidate: Candidate, controls: int) -> Piecewise:
    instance = candidate.instance
    path, scales, sign = candidate.rollout.path, candidate.scales, instance.model.sign
    tau, clock = spread(path.states.breaks, SAMPLES), instance.clock(path.statics)
    with one_at_a_time():
        found = conditions(instance, path, scales, tau)
    columns = (
        sign * found.hamiltonian[..., None],
        found.gain.sum(axis=2, keepdims=True),
        sign * found.slope / scales.controls,
    )
    values = np.concatenate(columns, axis=2)[..., : 2 + controls] / clock.speed(tau)[..., None]
    return Piecewise.through(path.states.breaks, SAMPLES, values).retimed(clock.knots, clock.shares)
