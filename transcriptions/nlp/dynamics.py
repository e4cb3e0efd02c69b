"""`Dynamics`: a model's equations with a copy of its states for each baseline.

A baseline budget then needs nothing of a transcription but an index: at the start of each period,
the baseline's states start from the variables of the controlled ones.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ...formulations.analysis.dae_index import newton, uses
from ...formulations.model import Model
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, Index, Mask, locate, midpoints
from ...support.symbolic import stack
from .elements import Smooth
from .tiling import TiledSmooth, tiling


class Dynamics:
    """Functions of one node, whose variables are (states, controls, algebraic states, statics).

    The slices `ode`, `rates`, `residuals` and `path` select among their outputs.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        states, algebraics = [model.x], [model.z]
        ode, residuals, rates = [model.ode], [model.residuals], ca.SX(model.rates)
        roots = [newton(model.residuals, model.z)]
        for index, baseline in enumerate(model.baselines):
            states.append(ca.SX.sym("baseline", model.x.numel()))
            algebraics.append(ca.SX.sym("baseline", model.z.numel()))
            copies = ca.substitute(
                [model.ode, model.residuals, roots[0], model.rates],
                [stack([model.x, model.z, model.u])],
                [stack([states[-1], algebraics[-1], baseline.controls])],
            )
            for parts, copy in zip((ode, residuals, roots), copies, strict=False):
                parts.append(copy)
            for k, account in enumerate(model.accounts, start=1):
                if account.baseline == index:
                    rates[k] -= copies[3][k]
        self.x, self.z, self._roots = stack(states), stack(algebraics), stack(roots)
        self.local = stack([self.x, model.u, self.z, model.v])
        self._output = stack([*ode, rates, *residuals, model.path.body])
        self.copies = len(states)
        self.states, self.controls, self.algebraics, self.statics = _slices(
            self.x, model.u, self.z, model.v
        )
        self.ode, self.rates, self.residuals, self.path = _slices(
            self.x, rates, self.z, model.path.body
        )

    @cached_property
    def direct(self) -> Smooth:
        """All outputs, with the algebraic states as given."""
        return self._smooth(self._output, "direct")

    @cached_property
    def reduced(self) -> Smooth:
        """All outputs, with the algebraic states solved for; those given are only a first guess."""
        if not self.z.numel():
            return self.direct
        output = ca.substitute(self._output, self.z, self._roots)
        return self._smooth(output, "reduced")

    @cached_property
    def flow(self) -> Smooth:
        """The rates of the states and of the integrals alone, as `reduced` has them."""
        if not self.z.numel() and not self.model.path.names:
            return self.direct
        return self._smooth(self.reduced.output[: self.rates.stop], "flow")

    def _smooth(self, output: ca.SX, name: str) -> Smooth:
        """A function of a node. With scenarios, the template's `name` is differentiated."""
        whole = Smooth(self.local, self.model.tau, self.model.p, output)
        if (found := self.model.derived(tiling)) is None:
            return whole
        template = getattr(found.template.derived(Dynamics), name)
        return TiledSmooth(whole, template, found.tiles(slice(output.numel())))

    @cached_property
    def ends(self) -> Smooth:
        """The terminal cost and boundary constraints: `model.ends`, with its variables stacked."""
        model = self.model
        output = stack([model.terminal, model.boundary.body])
        return Smooth(stack(model.ends[:-1]), ca.SX(0, 1), model.p, output)

    @cached_property
    def end_columns(self) -> Index:
        """Where a node has the variables that `ends` takes at each instant: not the baselines'."""
        first, model = self.algebraics.start, self.model
        return np.asarray(np.r_[: model.x.numel(), self.controls, first : first + model.z.numel()])

    @cached_property
    def jump(self) -> Smooth:
        """The states after a jump, on each baseline too, as a function of (states, statics)."""
        model = self.model
        copies = ca.vertsplit(self.x, model.x.numel())
        after = stack(ca.substitute(model.jumped, model.x, copy) for copy in copies)
        return Smooth(stack([self.x, model.v]), model.tau, model.p, after)

    @cached_property
    def denominators(self) -> Smooth | None:
        """Each expression of the states that the model divides by; or None if there is none."""
        function = self.direct.value
        kinds = list(map(function.instruction_id, range(function.n_instructions())))
        if ca.OP_DIV not in kinds and ca.OP_INV not in kinds:
            return None
        nodes = function.instructions_sx().nonzeros()
        found = stack(
            [n.dep(n.n_dep() - 1) for n in nodes if n.is_op(ca.OP_DIV) or n.is_op(ca.OP_INV)]
        )
        return Smooth(self.local, self.model.tau, self.model.p, found)

    @cached_property
    def at_ends(self) -> Mask:
        """The states that a jump involves, or the terminal cost or a constraint at an instant."""
        model, count = self.model, self.model.x.numel()
        used = _used(self.ends.output, stack(model.ends[:-2]))
        found = used.reshape(len(model.instants), -1)[1:, :count].any(axis=0)
        for jump in model.declared.jumps:
            found |= np.isin(model.names["state"], jump.names)
            found |= _used(model.flat([jump.after]), model.x)
        return np.asarray(found)

    @cached_property
    def path_uses(self) -> Mask:
        """For each path constraint, which of the node's variables it uses, and lastly time."""
        return uses(self.model.path.body, stack([self.local, self.model.tau]))

    @property
    def mixed(self) -> Mask:
        """The path constraints that a control can move at once."""
        return np.asarray(self.path_uses[:, self.controls.start : self.algebraics.stop].any(axis=1))

    @property
    def mixed_rows(self) -> Index:
        """Those of `mixed` that need a row in some phase. The others only bound a control."""
        return np.flatnonzero(self.mixed & self.model.phases.imposed.any(axis=0))

    @cached_property
    def linear_controls(self) -> Mask:
        """The controls that are not held, and that no equation or constraint is curved in."""
        rows, columns = self.direct.hessian_pattern
        curved = np.isin(np.arange(self.controls.start, self.controls.stop), rows[rows == columns])
        return ~curved & np.array([grid is None for grid in self.model.holds], dtype=bool)

    @cached_property
    def switching_controls(self) -> Mask:
        """The linear controls that are bang-bang or singular.

        One that shares a constraint with the states is left out, as it follows a curve along that.
        """
        used = self.path_uses
        shared = used[used[:, self.states].any(axis=1), self.controls].any(axis=0)
        return np.asarray(self.linear_controls & ~shared)

    @cached_property
    def curved_equalities(self) -> Mask:
        """The nonlinear equalities on controls that are not held, with no state in them."""
        model, used = self.model, self.path_uses
        free = self.controls.start + np.flatnonzero([grid is None for grid in model.holds])
        found = np.array(model.limits.fixed)[model.path.limits] & used[:, free].any(axis=1)
        found &= ~used[:, np.r_[self.states, self.algebraics]].any(axis=1)
        for row in np.flatnonzero(found).tolist():
            found[row] = not ca.is_linear(model.path.body[row], model.u)
        return np.asarray(found)

    @cached_property
    def labels(self) -> list[str]:
        """What to call each output in a message."""
        model, count = self.model, self.model.x.numel()
        ode, algebraic = (
            model.equation_labels[:count],
            [f"the equation of '{n}'" for n in model.names["implicit"]],
        )
        notes = [""] + [" on the baseline"] * (self.copies - 1)
        return [
            *(label + note for note in notes for label in ode),
            *model.equation_labels[count:],
            *(label + note for note in notes for label in algebraic),
            *(f"constraint '{name}'" for name in model.path.names),
        ]

    def sample(self, path: Trajectory, tau: Array) -> Array:
        """The node's variables along a path."""
        statics = np.broadcast_to(path.statics, (*tau.shape, len(path.statics)))
        return np.concatenate(
            [path.states(tau), path.controls(tau), path.algebraics(tau), statics], -1
        )

    def restarts(self, breaks: Array) -> Mask:
        """For each interval and state: whether it starts from the controlled state's value."""
        flags = [np.zeros(len(breaks) - 1, dtype=bool)]
        for baseline in self.model.baselines:
            flags.append(np.diff(locate(baseline.grid, midpoints(breaks)), prepend=-1) > 0)
        return np.repeat(np.column_stack(flags), self.model.x.numel(), axis=1)

    def weights(self, prices: Array | None, tau: Array) -> Array:
        """The weight of each integrand in the Hamiltonian: one, then each account's multiplier."""
        columns, first = [np.ones(tau.shape)], 0
        for account in self.model.accounts:
            columns.append(
                np.zeros(tau.shape) if prices is None else prices[first + locate(account.grid, tau)]
            )
            first += len(account.limits)
        return np.stack(columns, axis=-1)


def _used(expression: ca.SX, symbols: ca.SX) -> Mask:
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)


def _slices(*parts: ca.SX) -> list[slice]:
    stops = np.cumsum([part.numel() for part in parts]).tolist()
    return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]
