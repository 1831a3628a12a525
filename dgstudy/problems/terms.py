"""A study's formulas as UFL expressions on one mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags

from dgstudy.errors import CaseError
from dgstudy.fenicsx.mesh import facets_per_cell
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Element, Expr, Shape, UflMeasure
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.to_ufl import is_kinked, may_be_rough, to_ufl
from dgstudy.meshes.distributed.domain import Domain
from dgstudy.problems.data import NORMAL, Condition, Datum, ProblemTable, formulas_in
from dgstudy.problems.expressions import components, stacked_shape, symbol
from dgstudy.problems.regions import RegionNames, Regions, where_one
from dgstudy.problems.surface import embedding_of
from dgstudy.quadrature.projection import project
from dgstudy.quadrature.sampling import affine_to_round_off, cell_facets, cells_of, in_cells


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """The facets that share a boundary condition."""

    name: str
    condition: Condition
    facets: np.ndarray
    ds: UflMeasure


class Time(Scalar):
    """t, which `Dt` knows by this attribute."""

    time_derivative = 1.0


class Terms:
    """The formulas of a study as UFL expressions, with the parts of the boundary.

    `set` changes the parameters and the time in all expressions. All ranks must build it together.
    """

    def __init__(
        self, domain: Domain, table: ProblemTable, parameters: Mapping[str, float]
    ) -> None:
        self.domain, self.table, self.mesh = domain, table, domain.mesh
        self.x: Expr = ufl.SpatialCoordinate(self.mesh)
        self.embedding = embedding_of(domain)
        self.n: Expr = ufl.FacetNormal(self.mesh)
        self.parameters = {name: Scalar(self.mesh) for name in parameters}
        self.t, self.zero, self.one = Time(self.mesh), Scalar(self.mesh), Scalar(self.mesh, 1)
        self.explicit = Scalar(self.mesh, 1)  # a factor that marks the terms of that name
        self.shapes = table.equation.shapes_in(len(self.x))
        # The primal fields, for which the solution is put in.
        self.state = symbol(
            self.mesh, stacked_shape([self.shapes[n] for n in table.equation.primal])
        )
        self._regions = Regions(domain, self.cellwise)
        self._uniform: dict[Formula, Scalar] = {}
        self._expressions: dict[Formula, Expr] = {}
        self._projections: dict[tuple[Expr, Element], fem.Function] = {}
        # The one-sided integrals of a form must share these: by number, pairs of cell and side.
        self.sides: list[tuple[int, np.ndarray]] = []
        self._measures: dict[object, UflMeasure] = {}
        self.parts = self._boundary_parts()
        self.set(parameters)

    def set(self, parameters: Mapping[str, float], t: float = 0.0) -> None:
        before, self.values = getattr(self, "values", {}), {**parameters, "t": t}
        for name, scalar in (self.parameters | {"t": self.t}).items():
            scalar.value = self.values[name]
        for formula, scalar in self._uniform.items():
            scalar.value = formula.value(self.values)
        for (expression, _), function in self._projections.items():
            if before | {"t": t} != self.values:
                self.project(expression, function)

    def project(self, expression: Expr, function: fem.Function) -> None:
        """Set a discontinuous function to the L2 projection. All data share one rule."""
        project(expression, function, any(map(self.kinked, self.table.data.values())))

    def projection(self, expression: Expr, element: Element) -> fem.Function:
        """That of data which do not change in time. It follows the parameters."""
        if (key := (expression, element)) not in self._projections:
            self._projections[key] = fem.Function(fem.functionspace(self.mesh, element))
            self.project(expression, self._projections[key])
        return self._projections[key]

    def number(self, key: str) -> float | None:
        formula = self.table.numbers.get(key)
        return formula.value(self.values) if formula else None

    def get[T](self, key: str, default: T) -> Expr | T:
        if key not in self.table.data:
            return default
        return self.only_on(
            self.table.equation.regions_of(key), self.expression(self.table.data[key])
        )

    def only_on(self, regions: RegionNames, value: Expr) -> Expr:
        """The value on these regions, and zero elsewhere. No regions stand for the whole mesh."""
        return where_one(self.regions.indicator(regions), value) if regions else value

    def zeros(self, shape: Shape) -> Expr:
        """Zero data that UFL does not simplify away, so that no form is empty."""
        return ufl.as_vector([self.zero] * shape[0]) if shape else self.zero

    def gradient(self, value: Expr) -> Expr:
        """The gradient of an expression that may be constant, which UFL would refuse."""
        return ufl.grad(value + self.zeros(value.ufl_shape) * self.x[0])

    def kinked(self, datum: Datum | None) -> bool:
        """Whether the datum or its gradient may jump."""
        if isinstance(datum, Formula):
            return is_kinked(datum.tree)
        return isinstance(datum, dict) or any(map(self.kinked, datum or ()))

    def may_be_rough(self, datum: Datum | None) -> bool:
        """Whether the datum or one of its derivatives may jump or be singular within a cell."""
        return any(may_be_rough(formula.tree) for formula in formulas_in(datum))

    def expression(self, datum: Datum) -> Expr:
        if isinstance(datum, Formula):
            if datum not in self._expressions:
                self._expressions[datum] = self._formula(datum)
            return self._expressions[datum]
        if isinstance(datum, list):
            return ufl.as_tensor([self.expression(entry) for entry in datum])
        pieces = {region: self.expression(entry) for region, entry in datum.items()}
        if any(len(piece.ufl_shape) == 2 for piece in pieces.values()):
            identity = ufl.Identity(self.mesh.geometry.dim)
            pieces = {name: p if p.ufl_shape else p * identity for name, p in pieces.items()}
        result = pieces.pop("default" if "default" in pieces else next(iter(pieces)))
        for region, piece in pieces.items():
            result = where_one(self.indicator(region), piece, result)
        return result

    def _formula(self, formula: Formula) -> Expr:
        if formula.names <= self.parameters.keys():
            # As a Constant, its value does not enter the compiled code.
            self._uniform[formula] = Scalar(self.mesh, formula.value(self.values))
            return self._uniform[formula]
        names = {**self.parameters, "t": self.t, **dict(zip(NORMAL, self.n, strict=False))}
        variables = self.table.equation.variables(len(self.x))
        for name, value in zip(variables, components(self.state), strict=True):
            names.setdefault(name, value)
        try:
            result = ufl.as_ufl(
                to_ufl(formula.tree, names, self.embedding.position, lambda: self._middle)
            )
        except (ArithmeticError, ValueError) as error:
            raise CaseError(f"{formula} is not a finite number ({error})") from None
        # UFL reduces 0*x to a bare number, which belongs to no mesh and has no gradient.
        return result if ufl.domain.extract_domains(result) else Scalar(self.mesh, float(result))

    def cellwise(self, values: np.ndarray) -> fem.Function:
        """The function with one value, or one row of them, for each cell, ghosts included."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, values.shape[1:] or None)))
        set_cellwise(function, values)
        return function

    @cached_property
    def one_jacobian(self) -> bool:
        """Whether one Jacobian for each of this rank's cells loses no digit."""
        return self.domain.affine and affine_to_round_off(self.mesh)

    @cached_property
    def _middle(self) -> fem.Function:
        return self.cellwise(
            in_cells(self.mesh, 1, cells_of(self.mesh, ghosts=True)).x.mean(axis=1)
        )

    def indicator(self, region: str) -> fem.Function:
        return self._regions.indicator((region,))

    @property
    def regions(self) -> Regions:
        """For the fields and the forms that keep to regions."""
        return self._regions

    def ds(self, key: object, facets: np.ndarray | None) -> UflMeasure:
        """The measure of these facets, or with None of all, from within each owned cell at them."""
        if key not in self._measures:
            facets = self.domain.true_facets if facets is None else facets
            own = cell_facets(self.mesh)[cells_of(self.mesh)].ravel()
            slots = np.flatnonzero(np.isin(own, facets))
            pairs = np.column_stack(np.divmod(slots, facets_per_cell(self.mesh)))
            number = 10_000 + len(self.sides)  # so that a user's ds(1) is never taken for it
            self.sides.append((number, pairs.astype(np.int32).ravel()))
            self._measures[key] = ufl.Measure("ds", self.mesh, subdomain_id=number)
        return self._measures[key]

    @cached_property
    def true_facets(self) -> MeshTags:
        """The facets that do not lie within a true cell, with the tag 1."""
        return meshtags(self.mesh, self.mesh.topology.dim - 1, self.domain.true_facets, 1)

    def _boundary_parts(self) -> list[BoundaryPart]:
        exterior = self.domain.exterior
        # Parts with the same bare kind share an index, and so one compiled kernel.
        alike: dict[object, Condition] = {}
        conditions = {
            name: alike.setdefault(c.kind if c.value is None and c.alpha is None else c, c)
            for name, c in self.table.boundary.items()
        }
        indices = {condition: i for i, condition in enumerate(alike.values())}
        marks = np.full(len(exterior), indices[conditions["default"]], dtype=np.int32)
        for name in conditions.keys() - {"default"}:
            marks[np.searchsorted(exterior, self.domain.facets(name))] = indices[conditions[name]]
        counts = self.mesh.comm.allreduce(np.bincount(marks, minlength=len(indices)))
        return [
            BoundaryPart(
                ", ".join(n for n in conditions if conditions[n] == c),
                c,
                exterior[marks == i],
                self.ds(c, exterior[marks == i]),
            )
            for c, i in indices.items()
            if counts[i]
        ]


def set_cellwise(function: fem.Function, values: np.ndarray) -> None:
    nodes = function.function_space.dofmap.list[:, 0]
    function.x.array.reshape(-1, *values.shape[1:])[nodes] = values
