"""The symbols in which an equation is stated, and putting functions in their place."""

import math
from collections.abc import Mapping

import ufl

from dgstudy.fenicsx.types import Expr, Shape
from dgstudy.problems.expressions import replaced, stacked, symbol, unstacked
from dgstudy.problems.interface import Fields, Model
from dgstudy.problems.terms import Terms


class SymbolicProblem:
    """An equation's fields as symbols: the part of a `Problem` from which the rest is built."""

    # `Problem` sets these once it has called the equation.
    model: Model
    exact: Fields | None
    capacities: Fields
    own_time_orders: set[int]  # of the derivatives that the equation itself takes by `Dt`

    def __init__(self, terms: Terms) -> None:
        self.terms, self.mesh, self.x, self.n, self.t = terms, terms.mesh, terms.x, terms.n, terms.t
        self.equation = equation = terms.table.equation
        self.dimension: int = self.mesh.geometry.dim
        self.in_time = "final_time" in terms.table.numbers
        self.shapes, self.state = terms.shapes, terms.state
        self.shape: Shape = self.state.ufl_shape
        self._multipliers = {
            name: symbol(self.mesh, self.shapes[name]) for name in equation.multipliers
        }

    def named(self, u: Expr) -> Fields:
        """The primal fields in a stacked vector."""
        primal = self.equation.primal
        return dict(zip(primal, unstacked(u, [self.shapes[n] for n in primal]), strict=True))

    def u(self, fields: Mapping[str, Expr]) -> Expr:
        return stacked([fields[name] for name in self.equation.primal])

    def confined(self, fields: Mapping[str, Expr]) -> Fields:
        """With each field zero outside its regions."""
        regions = self.equation.regions
        return {n: self.terms.only_on(regions.get(n, ()), value) for n, value in fields.items()}

    def confined_rows(self, stack: Expr, rank: int = 0) -> Expr:
        """The same for what has a row for each component of u. A flux has the `rank` 1."""
        if not self.equation.regions:
            return stack
        primal = self.equation.primal
        if len(primal) == 1:
            return self.confined({primal[0]: stack})[primal[0]]
        owners = [name for name in primal for _ in range(math.prod(self.shapes[name]))]
        rest = (slice(None),) * rank
        return ufl.as_tensor([self.confined({n: stack[i, *rest]})[n] for i, n in enumerate(owners)])

    def at[T](self, expression: T, fields: Mapping[str, Expr]) -> T:
        """With these fields in the symbols' place. A multiplier that is missing is zero."""
        mapping = {s: fields.get(n, ufl.zero(*s.ufl_shape)) for n, s in self._multipliers.items()}
        return replaced(expression, mapping | {self.state: self.u(fields)})

    def explicit[T](self, term: T) -> T:
        """The expression or form, marked for IMEX schemes to take explicitly."""
        return self.terms.explicit * self.unmarked(term) if self.in_time else term

    def explicit_if_nonlinear(self, coefficient: Expr) -> Expr:
        holds = self.state in ufl.algorithms.extract_coefficients(coefficient)
        return self.explicit(coefficient) if holds else coefficient

    def unmarked[T](self, term: T) -> T:
        is_ufl = isinstance(term, ufl.core.expr.Expr | ufl.Form)
        return (
            replaced(term, {self.terms.explicit: ufl.as_ufl(1)})
            if is_ufl and self.in_time
            else term
        )

    def is_slip(self, kind: str) -> bool:
        return kind == "slip" and kind not in self.model.boundary
