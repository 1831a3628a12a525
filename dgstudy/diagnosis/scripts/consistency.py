"""Whether the exact solution satisfies the user's forms and boundary values.

It is no polynomial, and data may be interpolated, so a sound form leaves a residual too. Its size
is measured for each unknown: by a second quadrature rule, and by disturbing each Function as much
as its interpolation may have. Only what exceeds that noise counts.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dgstudy.diagnosis.audits.systems import AuditOutcome
from dgstudy.diagnosis.scripts import places
from dgstudy.diagnosis.scripts.exact import Exact, interpolant, interpolation_error
from dgstudy.diagnosis.scripts.operator import ScriptOperator
from dgstudy.diagnosis.scripts.statement import Statement
from dgstudy.diagnosis.terms.fitting import Repair, Residual
from dgstudy.diagnosis.terms.splitting import (
    Term,
    TermVectors,
    holds,
    is_test,
    leaves_of,
    nodes,
    order_in,
)
from dgstudy.fenicsx.types import Expr, Form, Integral
from dgstudy.finding import Cause
from dgstudy.problems.expressions import replaced
from dgstudy.quadrature.sampling import extremes

_RAISED = (4, 10, 18)  # quadrature degrees above that of a mass matrix
_SETTLED = 1e-6  # the share of the terms by which two rules may differ
_SAFETY = 2.0  # on the effect of an estimated interpolation error
_HIGHER_ORDER = 1.25  # on the leading term of a truncation error
_ROUND_OFF = 1e-9
_NEAR = 0.5  # a Function within this share of the solution may be an earlier step or iterate
_STEPS = ("dt", "Δt", "delta_t", "time_step", "tau", "dT", "DT")
_SIZES = (classes.CellDiameter, classes.Circumradius, classes.CellVolume, classes.MaxCellEdgeLength)

type Substitutes = Mapping[fem.Function, Expr]


class Consistency:
    def __init__(self, statement: Statement, exact: Exact, operator: ScriptOperator) -> None:
        self._s, self._exact, self._operator = statement, exact, operator
        self._leaves = leaves_of(statement.terms)

    def _largest(self, values: np.ndarray) -> float:
        return max(extremes(np.abs(values), self._s.comm)[1], 0.0)

    def of_forms(self) -> AuditOutcome:
        s = self._s
        distances = self._distances()
        same = {
            f: self._exact.blocks[b] for f, (b, distance) in distances.items() if distance < 1e-10
        }
        near = sorted(
            (f for f in distances if distances[f][1] < _NEAR), key=lambda f: distances[f][1]
        )
        # A bug may have driven the last step far from the exact solution.
        steps = [f for f in distances if self._step and self._is_state(f)]
        steps = [f for f in steps if self._cancels_mass(f, distances[f][0])]
        near += [function for function in steps if function not in near]
        residual = self._residual(same)
        if steps or self._largest(residual.scaled) > 1:
            lagged = {f: self._exact.blocks[distances[f][0]] for f in near}
            if states := [f for f in near if self._is_state(f)]:
                stepped = self._of_step(lagged, {f: distances[f][0] for f in states})
                if stepped is None:
                    note = (
                        f"{s.notation.text(states[0])} seems to be an earlier time step, but its "
                        "time is not known. Write exact with a Constant t, and name the step dt"
                    )
                    return AuditOutcome("skipped", note)
                residual = stepped
                if self._largest(residual.scaled) <= 1 and self._hides_space(residual):
                    note = "the step's truncation error may hide a wrong term. Take a smaller dt"
                    return AuditOutcome("skipped", note)
            elif len(lagged) > len(same):  # an iterate, as in Picard's method
                iterated = self._residual(lagged)
                residual = iterated if self._largest(iterated.scaled) <= 1 else residual
        if s.comm.allreduce(not np.isfinite(residual.vectors).all()):
            return AuditOutcome("skipped", "the forms are not finite for the exact solution")
        if self._largest(residual.scaled) > 1:
            return self._fault(residual)
        if self._largest(residual.vectors / residual.noise) < 2:
            note = (
                "the residual is within the error of the interpolated data, but so are the terms. "
                "Refine the mesh, or write the data and the exact solution in UFL"
            )
            if self._uncertain(same):
                return AuditOutcome("skipped", note)
        return AuditOutcome("passed", "the exact solution satisfies the forms")

    def _fault(self, residual: Residual) -> AuditOutcome:
        repair, place = residual.repair(), places.of_residual(self._s, residual.scaled)
        if reason := self._excuse(residual, repair, place):
            note = f"the form is not exactly consistent, as {reason}, but the effect is no larger "
            return AuditOutcome("suspect", note + "than the mesh's own error", Cause.INCONSISTENT)
        if repair:
            note = f"the form is not consistent {repair.place}: {repair.text}"
        else:
            note = (
                f"the form is not consistent {place.text}. No change to a single term explains "
                "that: a term may be missing, or several may be wrong"
            )
        return AuditOutcome("failed", note, Cause.INCONSISTENT)

    def _excuse(self, residual: Residual, repair: Repair | None, place: places.Place) -> str:
        """Why a sound method would leave this residual, if its effect is small too."""
        s, reason = self._s, ""
        spare = repair.terms if repair and repair.multiplier == 0 else ()
        in_cells = not repair or all(term.kind == "cell" for term in repair.terms)
        if in_cells and any(self._is_stabilisation(t, t in spare) for t in self._leaves):
            reason = "a stabilisation does not vanish for the exact solution"
        elif not repair and any(f.space.ufl_element().family_name == "CR" for f in s.fields):
            reason = "the space is not conforming"
        elif place.on_boundary and places.is_curved(s):
            reason = "the cells only approximate the boundary"
        if not reason or (effect := self._operator.solve(residual.vectors.sum(axis=0))) is None:
            return ""
        first = s.fields[0].rows
        values, errors = self._interpolated
        allowed = max(
            3 * self._largest(errors * first), self._geometric * self._largest(values * first)
        )
        return reason * (self._largest(effect * first) <= allowed)

    def _is_stabilisation(self, term: Term, spare: bool) -> bool:
        """A cell term with the cell size; or if the fit would remove it, with two derivatives."""
        sized = holds(term.integrand, lambda node: isinstance(node, _SIZES))
        of_v, of_u = (order_in(term.integrand, test) for test in (is_test, self._s.is_unknown))
        streamline = of_v > 0 > of_u  # the source of SUPG, whose weight may be a plain number
        return term.kind == "cell" and (sized or streamline or (spare and min(of_v, of_u) > 0))

    @property
    def _geometric(self) -> float:
        """The relative error of a polygon in place of a curve."""
        topology = self._s.mesh.topology
        return 4 * topology.index_map(topology.dim).size_global ** (-2 / topology.dim)

    @cached_property
    def _interpolants(self) -> list[fem.Function]:
        return list(map(interpolant, self._s.spaces, self._exact.blocks))

    @cached_property
    def _interpolated(self) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns of the exact solution's interpolant, and its error."""
        values = self._s.joined([function.x.array for function in self._interpolants])
        return values, self._s.joined(list(map(interpolation_error, self._interpolants)))

    def of_boundary_values(self) -> AuditOutcome:
        s, (values, errors) = self._s, self._interpolated
        outcome = AuditOutcome("passed", "they are those of the exact solution")
        doubt = sum(self._largest(interpolation_error(f)) for f in _functions(self._exact.blocks))
        for number, field in enumerate(s.fields):
            fixed = field.rows & ~s.free
            gaps = np.where(fixed, s.prescribed - values, 0)
            gap, size = self._largest(gaps), self._largest(values * field.rows)
            count = s.comm.allreduce(int(fixed.sum()))
            # One value of a later field only fixes its constant, as it does for a pressure.
            pinned = count == 1 and (number > 0 or s.mesh.topology.dim > 1)
            if gap <= 1e-8 * size + 1e-14 + _SAFETY * doubt or pinned:
                continue
            wrong = np.abs(gaps) > 1e-3 * gap
            note = f"the boundary values{f' of field {number}' * (len(s.fields) > 1)} differ from "
            note += f"the exact ones by up to {gap:.2g}, {places.of_boundary_rows(s, wrong)}"
            given, right = np.where(fixed, s.prescribed, 0), values * fixed
            if square := s.comm.allreduce(float(right @ right)):
                ratio = s.comm.allreduce(float(given @ right)) / square
                if ratio and self._largest(given - ratio * right) < 1e-3 * gap:
                    return AuditOutcome(
                        "failed", f"{note}: they are {ratio:.6g} times those", Cause.DATA
                    )
            if gap <= self._geometric * size and places.is_curved(s):
                outcome = AuditOutcome(
                    "suspect", f"{note}, as on a curved boundary", Cause.GEOMETRY
                )
            elif gap <= 0.1 * self._largest(errors * field.rows):
                outcome = AuditOutcome("suspect", f"{note}, which this mesh hides", Cause.DATA)
            else:
                return AuditOutcome("failed", note, Cause.DATA)
        return outcome

    def _data(self) -> list[fem.Function]:
        held = _functions([term.integrand for term in self._s.terms])
        return [function for function in held if not self._s.is_unknown(function)]

    def _distances(self) -> dict[fem.Function, tuple[int, float]]:
        """For each Function of a block's shape, the nearest block and its relative distance."""
        found: dict[fem.Function, tuple[int, float]] = {}
        for function in self._data():
            for block, exact in enumerate(self._exact.blocks):
                if function.ufl_shape == exact.ufl_shape and _can_hold(function):
                    right = interpolant(function.function_space, exact).x.array
                    distance = self._largest(function.x.array - right) / (self._largest(right) or 1)
                    if distance < found.get(function, (0, np.inf))[1]:
                        found[function] = block, distance
        return found

    def _is_mass(self, term: Term, test: Callable[[Expr], bool]) -> bool:
        orders = order_in(term.integrand, test), order_in(term.integrand, is_test)
        return term.kind == "cell" and orders == (0, 0)

    def _is_state(self, function: fem.Function) -> bool:
        """Whether it stands beside the unknown as in (u − u_old, v)."""
        s = self._s
        old = [t for t in self._leaves if self._is_mass(t, lambda node: node is function)]
        alone = any(not holds(term.integrand, s.is_unknown) for term in old)
        return alone and any(self._is_mass(term, s.is_unknown) for term in self._leaves)

    def _hides_space(self, residual: Residual) -> bool:
        """Whether the terms with derivatives are hardly above the noise."""
        spatial = [order_in(term.integrand, is_test) > 0 for term in self._leaves]
        return 1e-3 < self._largest(residual.vectors[spatial] / residual.noise) < 2

    def _cancels_mass(self, function: fem.Function, block: int) -> bool:
        """Whether it has the weight of the unknown's largest mass term, unlike a source."""
        vectors = self._vectors({function: self._exact.blocks[block]}, _RAISED[0]).each()
        old, new = (
            vectors[[self._is_mass(term, test) for term in self._leaves]]
            for test in (lambda node: node is function, self._s.is_unknown)
        )
        mass = max(new, key=self._largest)
        return self._largest(old.sum(axis=0) + mass) <= 1e-8 * self._largest(mass)

    @cached_property
    def _step(self) -> float:
        """The time step, or 0 unless both it and the exact solution's time are known."""
        numbers = self._s.notation.numbers()
        step = next((numbers[name] for name in _STEPS if name in numbers), 0.0)
        return step if step and self._exact.earlier(step) else 0.0

    def _of_step(self, lagged: Substitutes, states: Mapping[fem.Function, int]) -> Residual | None:
        """The residual of a time step from exact values, with its truncation error as noise."""
        if not (step := self._step):
            return None

        def back(lag: float) -> Substitutes:
            blocks = list(states.values())
            ages = [1 + blocks[:i].count(block) for i, block in enumerate(blocks)]
            return {**lagged} | {
                function: (self._exact.earlier(age * lag) or [])[block]
                for (function, block), age in zip(states.items(), ages, strict=True)
            }

        # A first-order scheme errs by the second difference, and by any term's change in a step.
        now, one, two = (self._vectors(back(k * step), _RAISED[0]).each() for k in range(3))
        earlier = self._exact.earlier(step)
        moved = self._vectors(back(step), _RAISED[0], earlier).each() - now

        def in_time(node: Expr) -> bool:
            return self._s.is_unknown(node) or any(node is state for state in states)

        steady = [not self._is_mass(term, in_time) for term in self._leaves]
        truncation = np.abs((now - 2 * one + two).sum(axis=0)) + np.abs(moved[steady]).sum(axis=0)
        return self._residual(back(step), truncation)

    def _assembler(
        self, substitutes: Substitutes, raised: int, solution: Sequence[Expr] | None, form: Form
    ) -> Callable[[str], np.ndarray]:
        s, exact = self._s, solution or self._exact.blocks
        degree = 2 * max(field.degree for field in s.fields) + raised
        form = ufl.Form([_with_degree(integral, degree) for integral in form.integrals()])
        form = replaced(form, {**substitutes, **dict(zip(s.unknowns, exact, strict=False))})
        parts = (s.part(form, row, lambda u: exact[u.part() or 0]) for row in range(len(s.spaces)))
        return s.assembler(list(parts))

    def _vectors(
        self, substitutes: Substitutes, raised: int, solution: Sequence[Expr] | None = None
    ) -> TermVectors:
        assembler = partial(self._assembler, substitutes, raised, solution)
        return TermVectors([leaf.in_residual for leaf in self._leaves], assembler)

    def _uncertain(self, substitutes: Substitutes) -> list[fem.Function]:
        data = [function for function in self._data() if function not in substitutes]
        return _functions([*data, *self._exact.blocks, *substitutes.values()])

    def _residual(self, substitutes: Substitutes, truncation: np.ndarray | float = 0) -> Residual:
        s = self._s
        for raised in _RAISED:
            terms = self._vectors(substitutes, raised)
            vectors = terms.each()
            total, sizes = vectors.sum(axis=0), np.abs(vectors).sum(axis=0)
            finer = self._vectors(substitutes, raised + 2).total()
            quadrature = np.abs(finer - total)
            if self._largest(quadrature) <= _SETTLED * self._largest(sizes):
                break
        noise = 20 * quadrature + _HIGHER_ORDER * truncation
        for function in self._uncertain(substitutes):
            noise += _SAFETY * _effect_of_error(function, terms, total)
        for field in s.fields:
            padded = np.append(noise, 0.0)
            np.maximum.at(padded, field.cells, padded[field.cells].max(axis=1, keepdims=True))
            noise = padded[:-1] + _ROUND_OFF * self._largest(sizes * field.rows) * field.rows
        noise = np.where(s.free, noise + 1e-13 * (self._largest(sizes) or 1), np.inf)
        assembler = partial(self._assembler, substitutes, raised, None)
        return Residual(
            s.terms, vectors, noise, assembler, s.notation, s.comm, s.is_unknown, s.tags
        )


def _effect_of_error(function: fem.Function, terms: TermVectors, total: np.ndarray) -> np.ndarray:
    """On the residual, of a smooth and of a rough error as large as its interpolation's."""
    error, values = interpolation_error(function), function.x.array.copy()
    comm, effect = function.function_space.mesh.comm, np.zeros(len(total))
    if not comm.allreduce(bool(error.any())):
        return effect
    try:
        for pattern in (1, *np.random.default_rng(comm.rank).uniform(-1, 1, (2, len(values)))):
            function.x.array[:] = values + error * pattern
            function.x.scatter_forward()
            effect = np.fmax(effect, np.abs(terms.total() - total))
    finally:
        function.x.array[:] = values
    return effect


def _functions(expressions: Sequence[Expr]) -> list[fem.Function]:
    found = {node for e in expressions for node in nodes(e) if isinstance(node, fem.Function)}
    return sorted(found, key=lambda function: function.count())


def _can_hold(function: fem.Function) -> bool:
    """A mixed Function's parts are interpolated one by one, but a view of a part cannot be."""
    space = function.function_space
    return not (function.ufl_element().is_quadrature or len(space.component()))


def _with_degree(integral: Integral, degree: int) -> Integral:
    """A quadrature element has values at its own points only."""
    if any(f.ufl_element().is_quadrature for f in _functions([integral.integrand()])):
        return integral
    return integral.reconstruct(metadata={"quadrature_degree": degree})
