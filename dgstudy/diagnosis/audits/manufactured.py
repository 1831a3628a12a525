"""The study's equation, with its own coefficients, for a polynomial solution."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, wraps

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Grad

from dgstudy.errors import CaseError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Shape, UflMeasure
from dgstudy.formulas.parser import parse
from dgstudy.meshes.distributed.domain import Domain
from dgstudy.problems import checks
from dgstudy.problems.data import Datum, ProblemTable
from dgstudy.problems.interface import Equation, Model
from dgstudy.problems.problem import Problem
from dgstudy.problems.regions import Regions
from dgstudy.problems.terms import Terms

# By the number of a side of the box, the order to which a function vanishes there.
type Orders = Mapping[int, int]


class _SubstitutedTerms(Terms):
    """Gives a UFL expression in place of each formula whose id is in `substitutes`."""

    substitutes: Mapping[int, Expr] = {}
    named_parts = False  # a form has asked for a part of the boundary by its name

    def expression(self, datum: Datum) -> Expr:
        known = self.substitutes.get(id(datum))
        return super().expression(datum) if known is None else known

    @property
    def regions(self) -> Regions:
        raise CaseError("its boxes lie within one region, and so have no interface")

    def ds(self, key: object, facets: np.ndarray | None) -> UflMeasure:
        self.named_parts |= isinstance(key, tuple)
        return super().ds(key, facets)


class ManufacturedProblem(Problem):
    """The study's equation on a box, with data derived from a polynomial solution.

    The box's position is held in Constants, so that all boxes share their compiled forms. Each
    datum is multiplied by a Constant of one, by which `uses` finds it in a method's form.

    Args:
        degree: That of the polynomial, before it is made to vanish on any side.
        homogeneous: The sides on which it vanishes, so that their data are zero.
        periodic: The sides on which it is flat. For a linear equation it is zero there too, as a
            coefficient need not be periodic on a smaller box.
        solenoidal: Whether vector fields are free of divergence.
        multipliers: Whether the multipliers get polynomials too, or else the equation's defaults.
        scale: The box's size against the study's domain.
        instead: Gives other expressions for the solution or the coefficients, by their keys.
    """

    def __init__(
        self,
        domain: Domain,
        table: ProblemTable,
        parameters: Mapping[str, float],
        degree: int,
        homogeneous: Orders,
        periodic: Orders,
        solenoidal: bool,
        multipliers: bool,
        scale: float,
        instead: Callable[[Terms], Mapping[str, Expr]] | None = None,
    ) -> None:
        equation, mesh = table.equation, domain.mesh
        names = equation.fields if multipliers else equation.primal
        keys = {name: equation.key("exact", name) for name in names}
        # A source that holds the solution is part of the equation.
        sources = filter(table.holds_solution, (equation.key("source", n) for n in names))
        kept = (*equation.coefficients, *equation.capacities.values(), *sources)
        data = {key: table.data[key] for key in kept if key in table.data}
        data |= {key: parse("x", ["x"], f"the audit's {key}") for key in keys.values()}
        table = replace(table, equation=_unconstrained(equation), data=data, point_sources=[])
        terms = _SubstitutedTerms(domain, table, parameters)
        low, high = domain.bounds
        self.xi: list[Expr] = [
            (x - Scalar(mesh, start)) / Scalar(mesh, end - start)
            for x, start, end in zip(terms.x, low, high, strict=True)
        ]
        self.amplitude, self.variation, weight = (Scalar(mesh, 1) for _ in range(3))
        self.time_slope = Scalar(mesh)
        self._periodic, self._level = periodic, Scalar(mesh) if periodic else 0.5
        factor: Expr = self.amplitude
        if final := terms.number("final_time"):
            self.time_slope.value = 0.5 / final
            since = self.time_slope * (terms.t - Scalar(mesh, final))
            factor = factor * (1 + since + since**2 / 2)
        self.width = Scalar(mesh, (high - low).min())
        terms.substitutes = substitutes = {}
        for index, (name, key) in enumerate(keys.items()):
            shape = terms.shapes[name]
            if name in equation.multipliers:
                value = weight * self._field(shape, degree - 1, 3 * index, homogeneous)
            elif shape and solenoidal:
                value = self._curl(degree, 3 * index, homogeneous)
            else:
                value = self._field(shape, degree, 3 * index, homogeneous)
            substitutes[id(data[key])] = factor * value
        for key, value in (instead(terms) if instead else {}).items():
            substitutes[id(data[key])] = self.amplitude * value if key in keys.values() else value
        self.factors: dict[str, Scalar] = {}
        self.cached_forms: dict[object, object] = {}  # forms that the audits have built on it
        super().__init__(terms)
        self.own_terms = terms
        terms.set(parameters, final or 0.0)
        self.source = self._with_factor("source", self.source)
        self.boundaries = [
            replace(b, value=self._with_factor(b.kind, b.value)) for b in self.boundaries
        ]
        vars(self).pop("slip", None)  # which holds the unmarked ones
        if self.nonlinear:  # whose gradient must not grow as the box shrinks
            self.variation.value = scale
            if isinstance(self._level, Scalar) and not self._has(ufl.classes.SpatialCoordinate):
                self._level.value = 0.5
        if (flux := self.flux(self.primal)) is not None:
            weight.value = checks.magnitude(self, flux) or 1.0

    @property
    def primal(self) -> dict[str, Expr]:
        assert self.exact
        return {name: self.exact[name] for name in self.equation.primal}

    @property
    def first_order(self) -> bool:
        """Whether the equation has no second derivatives."""
        return not any(isinstance(g.ufl_operands[0], Grad) for g in self._has(Grad))

    def _has(self, kind: type) -> set[Expr]:
        """The nodes of this type in the strong form."""
        return extract_type(expand_derivatives(self.strong_form(self.symbols)), kind)

    @property
    def meets_constraints(self) -> bool:
        assert self.exact
        allowed = 1e-10 * checks.magnitude(self, ufl.grad(self.u(self.exact)))
        gaps = (checks.magnitude(self, self.at(c, self.exact)) for c in self.constraints.values())
        return all(gap <= allowed for gap in gaps)

    @cached_property
    def term_sizes(self) -> tuple[float, float]:
        """The sizes of the terms of highest order and of the others, over that of the solution."""
        size, strong = checks.magnitude(self, self.u(self.primal)), self.strong_form(self.primal)
        if self.model.flux is None:
            return checks.magnitude(self, strong) / size * self.has_principal, 0.0
        principal = ufl.div(self.flux(self.primal))
        first, rest = (checks.magnitude(self, e) / size for e in (principal, strong + principal))
        return first, rest

    @cached_property
    def growth_bound(self) -> float:
        """A rate in time that no solution outgrows, and that stands clear of round-off.

        Solutions grow by a negative reaction, and where the advection converges.
        """
        size = checks.magnitude(self, self.u(self.primal))
        one = ufl.as_vector([self.terms.one] * self.shape[0]) if self.shape else self.terms.one
        reaction = checks.magnitude(self, self.strong_form(self.named(one)))
        rate = 2 * reaction if math.isfinite(reaction) else 0.0
        if self.model.wind is not None:
            wind = self.at(self.model.wind, self.primal) + self.terms.zero * self.x
            rate += 2 * self.dimension * checks.magnitude(self, ufl.grad(wind))
        return rate + 1e-3 * checks.magnitude(self, self.strong_form(self.primal)) / size

    def bubble(self, orders: Orders) -> Expr:
        """A product of the distances from these sides, of a size near one."""
        distances = [distance for xi in self.xi for distance in (xi, 1 - xi)]
        factors = ((2 * distances[side]) ** order for side, order in orders.items())
        return math.prod(factors, start=ufl.as_ufl(1))

    def polynomial(self, degree: int, seed: int) -> Expr:
        """Between 0 and 1/2, with no symmetry, and with few terms whatever its degree."""
        total = ufl.as_ufl(0)
        for term, power in enumerate((degree, degree, 2)):
            slopes = np.cos((seed + 1) * 0.9 + term * 2.1 + 1.3 * np.arange(len(self.xi)))
            slopes = (0.8 * slopes / np.abs(slopes).sum()).round(2)
            ridge = sum(float(s) * xi for s, xi in zip(slopes, self.xi, strict=True))
            total += (round(1 - float(slopes.clip(0).sum()), 2) + ridge) ** power / (4 + 2 * term)
        return total

    def _field(self, shape: Shape, degree: int, seed: int, homogeneous: Orders) -> Expr:
        """Positive, as a coefficient may take its root."""
        varying, up = self.variation * self.bubble(self._periodic), 0.5 * bool(self._periodic)
        entries = [
            self.bubble(homogeneous)
            * (self._level + varying * (self.polynomial(degree, seed + i) + up))
            for i in range(math.prod(shape))
        ]
        return ufl.as_vector(entries) if shape else entries[0]

    def _curl(self, degree: int, seed: int, homogeneous: Orders) -> Expr:
        flat, size = {**homogeneous, **self._periodic}, len(self.xi)
        bubble = self.bubble({side: k + 1 for side, k in flat.items()})
        entries = [ufl.as_ufl(0.0 if homogeneous else self._level)] * size
        for i in range(size - 1):
            stream = bubble * (self.polynomial(degree + 1, seed + i) + bool(flat))
            slope = self.variation * self.width * ufl.grad(stream)
            entries[i], entries[i + 1] = entries[i] + slope[i + 1], entries[i + 1] - slope[i]
        if size == 1:
            raise CaseError("on an interval no polynomial meets the equation's constraint")
        return ufl.as_vector(entries)

    def _with_factor(self, key: str, value: Expr) -> Expr:
        return self.factors.setdefault(key, Scalar(self.mesh, 1)) * value

    def uses(self, datum: str, constants: list[ufl.Constant]) -> bool:
        """Whether these hold the source, or the data of this kind of boundary."""
        return any(constant is self.factors[datum] for constant in constants)


def _unconstrained(equation: Equation) -> Equation:
    """An obstacle has no part in a method's forms."""

    @wraps(equation.function)
    def free(*arguments: object, **keywords: object) -> Model:
        model = equation.function(*arguments, **keywords)
        bounded = model.lower_bound is not None
        return replace(model, lower_bound=None, inspect=None) if bounded else model

    return replace(equation, function=free)
