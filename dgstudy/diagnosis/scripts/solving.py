"""The errors of what a user's function returns: forms, which are solved here, or a solution."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dgstudy.diagnosis.scripts.auditing import audit_statement
from dgstudy.diagnosis.scripts.exact import Exact
from dgstudy.diagnosis.scripts.operator import ScriptOperator
from dgstudy.diagnosis.scripts.statement import Field, Statement, statement_of
from dgstudy.diagnosis.terms.notation import Notation
from dgstudy.discrete.integrals import data_degree
from dgstudy.errors import CaseError, SingularError, StudyError
from dgstudy.fenicsx.blocked import is_form
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.interception import Interception
from dgstudy.fenicsx.origins import Origins
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.types import Expr
from dgstudy.quadrature.sampling import cells_of, extremes
from dgstudy.results.columns import Row
from dgstudy.results.evidence import Audit
from dgstudy.solvers import algebra

_NEWTON_STEPS, _CONVERGED = 50, 1e-10
_FLOOR = 1e-11  # relative errors below this are round-off
_SHAPES = "(a, L, exact), (a, L, exact, bcs), (F, u, exact, bcs) or (solution, exact)"


@dataclass(frozen=True, eq=False)
class Returned:
    """A problem with its exact solution. `solution` is None until the forms are solved."""

    statement: Statement
    exact: Any
    solution: Sequence[fem.Function] | None

    def audits(self) -> list[Audit]:
        return audit_statement(self.statement, self.exact) if self.statement.forms else []

    @property
    def sizes(self) -> Row:
        s, mesh = self.statement, self.statement.mesh
        h = extremes(mesh.h(mesh.topology.dim, cells_of(mesh)), s.comm)[1]
        return {"h": h, "dofs": s.comm.allreduce(len(s.free)), "ranks": s.comm.size}

    def measured(self) -> tuple[Row, dict[str, Any]]:
        """The errors with the rates of the best approximation, and the evidence for verdicts."""
        s, exact = self.statement, Exact(self.statement, self.exact).blocks
        solution, floating = (self.solution, ()) if self.solution else _solved(s)
        dx = ufl.dx(s.mesh, degree=data_degree(max(field.degree for field in s.fields)) + 2)

        def integral(integrand: Expr) -> float:
            form = compile_form(integrand * dx) if not isinstance(integrand, classes.Zero) else None
            return s.comm.allreduce(float(fem.assemble_scalar(form)) if form else 0.0)

        row: Row = {}
        floors, relative = {}, []
        for name, field in zip(_names(len(s.fields)), s.fields, strict=True):
            right, found = (s.entry(field, blocks[field.block]) for blocks in (exact, solution))
            error = found - right
            if field in floating:
                error -= fem.Constant(s.mesh, integral(error) / integral(ufl.as_ufl(1.0)))
            for norm, rate in _rates(field, s.fields[0]).items():
                parts = (error, right) if norm == "L2" else map(ufl.grad, (error, right))
                value, size = (max(integral(ufl.inner(w, w)), 0) ** 0.5 for w in parts)
                row |= {f"error_{name}_{norm}": value, f"expected_{name}_{norm}": rate}
                floors[f"{name}_{norm}"] = _FLOOR * size
                relative.append(value / size if size else 0.0)
        if not np.isfinite([*row.values()]).all():
            raise CaseError("the solution is not finite")
        return row, {"floors": floors, "relative": relative[0], "dimension": s.mesh.topology.dim}


def call(function: Callable[[], Any], exact: Any = None) -> Any:
    """What the function returns: as a `Returned` if that holds forms or a solution."""
    origins, seen = Origins(), Interception()
    with origins.recording(), seen.watching():
        value = function()
    entries = list(value) if isinstance(value, tuple) else [value]
    notation = Notation(origins)
    if solution := _functions(entries[0]):
        spaces = [each.function_space for each in solution]
        statement, rest = Statement([], [], spaces, [], [], notation), entries[1:]
    elif is_form(a := seen.written(entries[0])) and len(entries) > 1:
        rest = [entry for entry in entries[2:] if not _are_conditions(entry)]
        bcs = next(filter(_are_conditions, entries[2:]), ())
        unknown = _functions(entries[1]) or None
        L = None if unknown else seen.written(entries[1])
        statement = statement_of(*seen.unsplit(a, L), bcs, unknown, notation)
    else:
        return value
    if len(rest) != (exact is None):
        raise StudyError(f"give the exact solution once. The function may return {_SHAPES}.")
    return Returned(statement, rest[0] if rest else exact, solution or None)


def required(value: Any) -> Returned:
    if not isinstance(value, Returned):
        raise StudyError(f"the function returns a {type(value).__name__}. Return {_SHAPES}.")
    return value


def _functions(value: Any) -> list[fem.Function]:
    entries = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(entry, fem.Function) for entry in entries):
        return []
    return [f.collapse() if len(f.function_space.component()) else f for f in entries]


def _are_conditions(value: Any) -> bool:
    entries = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(entry, fem.DirichletBC) for entry in entries)


def _names(count: int) -> list[str]:
    return ["u", "p"][:count] if count < 3 else [f"u{i}" for i in range(count)]


def _rates(field: Field, first: Field) -> dict[str, float]:
    """A multiplier converges no faster than the first field does in its energy."""
    element = field.space.ufl_element()
    degree, leading = (f.space.ufl_element().embedded_subdegree for f in (field, first))
    if field is not first:
        return {"L2": float(min(degree + 1, leading + (not _has_gradient(first))))}
    gradient = _has_gradient(field) and element.embedded_subdegree > 0
    return {"L2": degree + 1.0} | ({"H1": float(degree)} if gradient else {})


def _has_gradient(field: Field) -> bool:
    return field.space.ufl_element().sobolev_space not in (ufl.HDiv, ufl.HCurl)


def _solved(s: Statement) -> tuple[Sequence[fem.Function], Collection[Field]]:
    """The solution by Newton's method, and the fields that it fixes only up to a constant."""
    functions = s.unknowns or [fem.Function(space) for space in s.spaces]
    form = ufl.Form([term.in_residual for term in s.terms])
    rows = range(len(s.spaces))
    residual = s.assembler([s.part(form, row, lambda u: classes.Zero(u.ufl_shape)) for row in rows])
    x = s.joined([function.x.array for function in functions])
    for _ in range(_NEWTON_STEPS):
        with Owner(s.comm) as keep:
            operator = ScriptOperator(s, keep, any_size=True)
            lift = np.where(s.free, 0, s.prescribed - x)
            load = -residual("") - algebra.multiply(operator.whole, lift)
            floating = [field for field in s.fields if _floats(s, operator, field)]
            step = operator.solve(load)
            if step is None or (operator.nullity or 0) > len(floating):
                raise SingularError("the matrix is singular")
            left = (algebra.multiply(operator.whole, step) - load) * s.free
            step += operator.solve(-left)
        x = x + step + lift
        for block, function in enumerate(functions):
            function.x.array[: len(x[s.block(block)])] = x[s.block(block)]
            function.x.scatter_forward()
        change, size = (algebra.largest(s.comm, vector) for vector in (step + lift, x))
        if not s.unknowns or change <= _CONVERGED * size:
            return functions, floating
    raise CaseError(f"Newton's method does not converge in {_NEWTON_STEPS} steps")


def _floats(s: Statement, operator: ScriptOperator, field: Field) -> bool:
    """Whether the equations do not see a constant in it, and at most one value is prescribed."""
    if field.space.value_shape or s.comm.allreduce(int((field.rows & ~s.free).sum())) > 1:
        return False
    rough = field.rows * np.random.default_rng(s.comm.rank).standard_normal(len(s.free))
    images = (algebra.multiply(operator.whole, x) * s.free for x in (1.0 * field.rows, rough))
    constant, other = (algebra.largest(s.comm, image) for image in images)
    return constant <= 1e-13 * other
