"""An equation with its data on one mesh."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type

from dgstudy.errors import DataError, suggest
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.problems.coupling import read_interfaces
from dgstudy.problems.expressions import (
    degrees_in,
    replaced,
)
from dgstudy.problems.interface import Fields, Operator
from dgstudy.problems.operators import Principal, principal, principals_in_time, without_dt
from dgstudy.problems.pairing import by_shape, paired, rearranged
from dgstudy.problems.reading import Boundary, ModelReader, derivatives_of
from dgstudy.problems.splitting import with_marks
from dgstudy.problems.symbols import SymbolicProblem
from dgstudy.problems.terms import BoundaryPart, Terms
from dgstudy.problems.time_derivative import Dt, derivatives_in, differentiated


class Problem(SymbolicProblem):
    """An equation with its coefficients, sources and boundary data, in UFL on one mesh.

    The equation's function is called once, on symbols, for which other functions are put in. `u`
    stands for the primal fields, stacked into one vector if there are several. The coefficients,
    and what the model adds, are attributes.
    """

    def __init__(self, terms: Terms, frozen_at: Expr | None = None) -> None:
        """`frozen_at` takes the solution's place in the study's formulas."""
        super().__init__(terms)
        equation = self.equation
        read = ModelReader(self, frozen_at)
        coefficients = read.arguments()
        self._attributes: dict[str, object] = {**coefficients}
        self.symbols = self.named(self.state) | self._multipliers
        self.model = read.model(equation(self, **self.confined(self.symbols), **coefficients))
        self.interfaces = read_interfaces(self)
        self.own_time_orders = {symbol.order for symbol in derivatives_of(self.model)}
        self._attributes |= self.model.attributes
        strong, count = self.model.strong, len(equation.primal)
        self.constraints: dict[str, Expr] = {}  # by their multipliers
        if isinstance(strong, Sequence) and len(strong) == len(equation.fields):
            strong = by_shape(strong, list(self.shapes.values()))
            self.constraints = self.confined(
                dict(zip(equation.multipliers, strong[count:], strict=True))
            )
            strong = strong[:count]
        strong = read.expression(strong, "strong")
        flux = None if self.model.flux is None else read.expression(self.model.flux, "flux", 1)
        self.exact, self.capacities = read.exact(), read.capacities()
        self.time_order = read.time_order()
        self._listed = strong, flux
        self.pairing = paired(self, strong, flux)
        self._strong = self.confined_rows(rearranged(strong, self.pairing.order))
        flux = None if flux is None else rearranged(flux, self.pairing.order)
        self._flux = None if flux is None else self.confined_rows(flux, 1)
        self._conditions = {
            kind: read.condition(kind, self._flux, self.pairing) for kind in equation.boundaries
        }
        for kind in self.model.boundary.keys() - equation.boundaries.keys():
            raise DataError(
                f'{equation.label}: "{kind}" is not among its boundaries. '
                f"{suggest(kind, equation.boundaries).rstrip('.')}"
            )
        zeros = terms.zeros(self.shape)
        # The zeros keep a source that vanishes from taking its integral, and v, out of a form.
        derived = self.derived_source() + zeros if self.exact else zeros
        self.source = read.given("source", derived)
        # A source in the solution is part of the equation, and is completed for the exact one.
        self.remainders = {
            name: self.at(self.named(derived - self.source)[name], self.exact)
            for name in equation.primal
            if self.exact
            and self.derives_source
            and terms.table.holds_solution(equation.key("source", name))
        }
        if self.remainders:
            self.source += self.u(self.named(zeros) | self.remainders)
        if terms.table.variables:
            self.source = self._with_marks(self.source, "rest")
        # Zeros, which mark the place of the point sources.
        self.impulse = self._scalars() if terms.table.point_sources else []
        if self.impulse:
            self.source += self._vector(self.impulse)
        self.initial = read.given("initial", self.u(self.exact) if self.exact else zeros)
        moving = self.exact and self.time_order == 2
        velocity = Dt(self.u(self.exact or {})) + zeros if moving else zeros
        self.initial_velocity = read.given("initial_velocity", velocity)
        self.boundaries = [read.boundary(part, self.boundary_value) for part in terms.parts]

    def __getattr__(self, name: str) -> Any:
        attributes = vars(self).get("_attributes", {})
        if name not in attributes:
            known = suggest(name, ["source", *attributes])
            raise AttributeError(f'the problem has no "{name}". {known}')
        return attributes[name]

    @cached_property
    def typical(self) -> list[Scalar]:
        """The components of a value that stands for an unknown solution."""
        return self._scalars()

    def typically[T](self, expression: T) -> T:
        """With the exact solution, or else a typical value, in place of the primal fields."""
        u = self.u(self.exact) if self.exact else self._vector(self.typical)
        return replaced(expression, {self.state: u})

    @cached_property
    def frozen(self) -> "Problem":
        """The problem with a known function for u in its formulas, so that they can be sampled."""
        if not self.terms.table.variables:
            return self
        frozen = Problem(self.terms, self.typically(self.state))
        frozen.typical = self.typical
        return frozen

    @cached_property
    def nonlinear(self) -> bool:
        """Whether Newton's method is needed. It solves an affine problem in one step."""
        if self.terms.table.variables or any(
            degrees_in(capacity, [self.state]) - {0} for capacity in self.capacities.values()
        ):
            return True
        symbols = [self.state, *self._multipliers.values(), *derivatives_of(self.model)]
        terms = [self._strong, *self.constraints.values()]
        terms += [c for c in self._conditions.values() if c is not None]
        terms += [c for conditions in self.interfaces.values() for c in conditions.values()]
        return not all(degrees_in(term, symbols) <= {1} for term in terms)

    @property
    def has_given_load(self) -> bool:
        sources = (self.equation.key("source", name) for name in self.equation.primal)
        given = any(key in self.terms.table.data for key in sources)
        return given or any(b.given for b in self.boundaries) or bool(self.impulse)

    @property
    def has_initial(self) -> bool:
        keys = [self.equation.key("initial", name) for name in self.shapes]
        return any(
            key in self.terms.table.data for key in (*keys, *self.equation.velocities.values())
        )

    @property
    def evolving(self) -> set[str]:
        """The multipliers of which the equation takes a derivative in time."""
        held = {symbol.of for symbol in derivatives_of(self.model)}
        return {name for name, symbol in self._multipliers.items() if symbol in held}

    @property
    def anchored(self) -> bool:
        """Whether the load changes with the solution, so that it need not be in balance.

        It does by a source in the solution, or by the momentum that a flow carries out.
        """
        sources = (self.equation.key("source", name) for name in self.equation.primal)
        leaks = self.model.wind is self.state and any(b not in self.slip for b in self.boundaries)
        return leaks or any(map(self.terms.table.holds_solution, sources))

    @cached_property
    def slip(self) -> list[Boundary]:
        """The walls whose data hold u's normal component and the tangential natural data."""
        return [b for b in self.boundaries if self.is_slip(b.kind)]

    @property
    def has_interface(self) -> bool:
        """Whether a coefficient may jump."""
        data = self.terms.table.data
        return any(self.terms.kinked(data.get(key)) for key in self.equation.coefficients)

    def strong_form(self, fields: Fields) -> Expr:
        """The left-hand side, without `added_time_term`."""
        return self.at(self._strong, fields)

    def flux(self, fields: Fields) -> Expr | None:
        return None if self._flux is None else self.at(self._flux, fields)

    @property
    def derives_source(self) -> bool:
        """With a bound, the equation holds only off the contact set."""
        return self.model.lower_bound is None and self.terms.embedding.derives

    def derived_source(self) -> Expr:
        return self.left_side() if self.derives_source else self.terms.zeros(self.shape)

    def left_side(self) -> Expr:
        """At the exact solution, with its time derivative."""
        assert self.exact
        whole = self._strong + self.added_time_term if self.in_time else self._strong
        flux = self.unmarked(self.flux(self.exact))
        return self.terms.embedding.derived(self.at(self.unmarked(whole), self.exact), flux)

    @cached_property
    def added_time_term(self) -> Expr:
        """What `final_time` adds to an equation that does not state it: capacity times `Dt`."""
        if self.time_order in self.own_time_orders:
            return ufl.zero(*self.shape)
        change = differentiated(self.state, self.time_order)
        if not self.capacities:
            return change
        return self.u({n: self.capacities.get(n, 1) * c for n, c in self.named(change).items()})

    def boundary_value(self, kind: str, fields: Fields, alpha: Expr | None = None) -> Expr:
        """The data of a condition that these fields meet."""
        if (condition := self._conditions[kind]) is None:
            raise DataError(
                f"problem.boundary: {self.equation.label} does not say what {kind} data are. Give "
                f'its Model a flux, or boundary={{"{kind}": ...}}'
            )
        value = self.at(self.unmarked(condition), fields)
        value = value if alpha is None else value + alpha * self.u(fields)
        return self.confined_rows(value) if self.equation.boundaries[kind] == "solution" else value

    def principal(self, mixed: bool = False) -> Principal:
        """The ingredients of the interior penalty terms.

        With `mixed`, they are what is left where the multipliers are unknowns of their own.
        """
        if (found := self._principals[mixed]) is None:
            raise DataError(
                f"{self.equation.label} gives no flux, from which the weak form and the penalty "
                'would follow. Give its Model one, or write the form out, with a number for "sigma"'
            )
        return found

    def coercive(self, operator: Principal) -> Principal:
        """The operator for norms and the trace inequality: this one, or a positive substitute."""
        if self.pairing.positive and not (self.pairing.coercive or self.principals_in_time):
            return operator
        own, flux = self.flux(self.named(self.state)), ufl.grad(self.state)
        if self.pairing.positive and own is not None:
            flux = rearranged(without_dt(own), self.pairing.coercive)
        return principal(self.mesh, self.state, flux, Operator()) or operator

    @property
    def stale(self) -> bool:
        """Whether the current parameters pair equations and fields in another way. Collective."""
        return paired(self, *self._listed) != self.pairing

    @property
    def has_principal(self) -> bool:
        return self._principals[False] is not None

    @cached_property
    def _principals(self) -> dict[bool, Principal | None]:
        flux, given = self.flux(self.named(self.state)), self.model.operator or Operator()
        flux = flux if flux is None or given.flux else self._with_marks(flux, "flux")
        flux = flux if flux is None else self.terms.embedding.tangential_flux(flux, self.state)
        whole, mixed = principal(self.mesh, self.state, flux, given), self.model.mixed_operator
        return {
            False: whole,
            True: principal(self.mesh, self.state, flux, mixed) if mixed else whole,
        }

    @cached_property
    def principals_in_time(self) -> dict[int, Principal]:
        """By their order, the operators that the flux applies to the derivatives of u in time."""
        flux = self.flux(self.named(self.state)) if self.own_time_orders else None
        return {} if flux is None else principals_in_time(self.mesh, self.state, flux)

    def volume(self, u: Expr, v: Expr) -> Expr:
        """The integrand over cells of the weak form, without the multipliers."""
        if self.model.volume:
            return self.model.volume(u, v)
        if self._flux is None:
            return self.principal().energy(u, v)
        fields = self.named(u)
        flux = self.at(self._with_marks(self._flux, "flux"), fields)
        rest = self.at(self._with_marks(self.rest, "rest"), fields)
        return ufl.inner(flux, ufl.grad(v)) + ufl.inner(rest, v)

    @cached_property
    def rest(self) -> Expr:
        """The strong form beside −div(flux)."""
        return self.beside_flux(ufl.zero(*self.shape, self.dimension, self.dimension))

    def beside_flux(self, hessian: Expr) -> Expr:
        """strong + div(flux) with these second derivatives, which cancel if the flux is right."""
        both = expand_derivatives(self._strong + ufl.div(self._flux))
        held = [self.state, *(w for w in derivatives_in(both) if w.of is self.state)]
        return replaced(both, {ufl.grad(ufl.grad(w)): hessian for w in held})

    def natural(self, u: Expr, v: Expr) -> tuple[Form, Form]:
        """The terms of the natural boundary conditions in the bilinear and the linear form."""
        a = L = ufl.Form([])
        for b in self.boundaries:
            if b.kind in self.model.natural:
                L += self.model.natural[b.kind](b.value, v) * b.part.ds
            elif b.kind not in self.equation.essential and b not in self.slip:
                L += ufl.inner(b.value, v) * b.part.ds
                if b.kind in self.model.boundary and self._flux is not None:
                    excess = self._conditions[b.kind] - ufl.dot(self._flux, self.n)
                    a += ufl.inner(self.at(excess, self.named(u)), v) * b.part.ds
            if b.alpha is not None:
                robin = (
                    ufl.inner(b.alpha * u, v) if b.alpha.ufl_shape else b.alpha * ufl.inner(u, v)
                )
                a += robin * b.part.ds
        return a, L

    def strong_data(self) -> list[tuple[np.ndarray, Expr]]:
        """The facets where u itself is given, with its value."""
        essential = [b for b in self.boundaries if b.kind in self.equation.essential]
        return [(b.part.facets, b.value[0] if self._is_pair(b) else b.value) for b in essential]

    def weak_data(self) -> list[tuple[BoundaryPart, Expr]]:
        """The parts that get facet terms, with the value of the operator's jump."""
        fixed = [b for b in self.boundaries if b.kind == "dirichlet"]
        return [(b.part, b.value[1] if self._is_pair(b) else b.value) for b in fixed]

    def rates(self, degree: int, duality: float) -> dict[str, float]:
        """What theory guarantees. `duality` is the share of the Aubin–Nitsche gain that holds."""
        rates = self.model.rates or self.usual_rates
        if not self.impulse:
            return dict(rates(degree, duality))
        # A Dirac load is just short of H^(−d/2), and the solution smoother by the equation's order.
        smoothness = 2 * self.equation.order - self.dimension / 2 - 1
        return {n: rate for n, rate in rates(min(degree, smoothness), duality).items() if rate > 0}

    def usual_rates(self, degree: float, duality: float) -> dict[str, float]:
        """The convergence rates of a coercive problem of second order."""
        s, equation = self.terms.number("regularity") or math.inf, self.equation
        first = min(degree, s)
        return {
            **dict.fromkeys((equation.energy_name, *equation.norms), first),
            **{f"{name}_H1": first for name in equation.primal},
            **{f"{name}_L2": first for name in equation.multipliers},
            **{f"{name}_L2": first + duality * min(1, s) for name in equation.primal},
        }

    def _with_marks(self, expression: Expr, role: Literal["flux", "rest"]) -> Expr:
        if not self.in_time:
            return expression
        rows = self.named(expand_derivatives(self._strong + self.added_time_term))
        evolving = [name for name, row in rows.items() if derivatives_in(row)]
        by_hand = self.terms.explicit in extract_type(self._strong, ufl.Constant)
        if by_hand and expression is not self.source:
            return expression
        return with_marks(self, expression, role, evolving)

    def _is_pair(self, b: Boundary) -> bool:
        return self.equation.boundaries[b.kind] == "pair"

    def _scalars(self) -> list[Scalar]:
        return [Scalar(self.mesh) for _ in range(math.prod(self.shape))]

    def _vector(self, scalars: list[Scalar]) -> Expr:
        return ufl.as_vector(scalars) if self.shape else scalars[0]
